"""The back end for a GPU: one Triton kernel makes whole cycles, with a program for each run.

Only `compiler` and `launching` need Triton, and they import it at its first use.
"""
