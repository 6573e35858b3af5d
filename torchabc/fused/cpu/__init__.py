"""The back end for a CPU: `loop` keeps the books in Numba, and calls pieces that LLVM compiles."""
