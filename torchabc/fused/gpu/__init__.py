"""The back end for a GPU: one Triton kernel makes whole cycles, with a program for each run.

Only `launching` needs Triton, and imports it at its first use.
"""
