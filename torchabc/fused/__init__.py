"""Whole cycles as machine code on a CPU. Importing any module here loads Numba.

`loop` repeats the engine's bookkeeping in Numba. Every equation reaches it as a *piece*: a small
function that `tracing` derives from the torch code, and that the loop calls by its address.
"""
