"""Whole cycles as machine code: in one loop on a CPU, and in one kernel on a GPU.

Every equation reaches them as a *piece*: a short list of operations that `tracing` derives from the
torch code. `cpu` and `gpu` each render pieces, and keep the engine's books around them.
"""
