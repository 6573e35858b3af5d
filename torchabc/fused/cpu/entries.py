"""Compiles the loop's entry points, or loads them from Numba's cache."""

import contextlib
import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from torchabc.fused.cpu import frame, loop

log = logging.getLogger("torchabc")

_OPTIONS = {"error_model": "numpy", "nogil": True}
_NO_FRAMES = np.zeros(0, frame.FRAME)

Entry = Callable[[Any, Any], int]


@functools.cache
def compiled(entry: Entry, real: type) -> Entry:
    """For NumPy's float32 or float64. The cache is a convenience, and never a reason to fail."""
    name = f"{entry.__name__}_{real.__name__}"
    stamp = int.from_bytes(hashlib.sha256(f"{name} {_version()}".encode()).digest()[:7])

    def stamped(frames: Any, real: Any) -> int:
        return entry(frames, real) if len(frames) else stamp

    stamped.__qualname__ = f"{name}_{stamp:x}"  # which gives it files of its own in the cache
    signature = numba.from_dtype(frame.FRAME)[::1], numba.typeof(real(0))
    try:
        function = numba.njit(stamped, cache=True, **_OPTIONS)
        with contextlib.suppress(Exception):  # a damaged file can raise anything
            function.compile(signature)
        # Numba does not check that a file holds the code that its name promises.
        if function.signatures != [signature] or function(_NO_FRAMES, real(0)) != stamp:
            function = numba.njit(stamped, cache=True, **_OPTIONS)
            function.recompile()  # this empties the cache
            function.compile(signature)
    except (OSError, RuntimeError) as error:  # the second, if Numba finds no folder at all
        _say_once(error.strerror if isinstance(error, OSError) else "no folder is writable")
        function = numba.njit(stamped, **_OPTIONS)
        function.compile(signature)
    function.disable_compile()
    return function


@functools.cache
def _version() -> str:
    """All that the loop is compiled from. Numba itself looks only at the cached function's file."""
    constants = {name: each for name, each in vars(loop).items() if isinstance(each, int | float)}
    return f"{inspect.getsource(loop)} {inspect.getsource(frame)} {constants}"


@functools.cache
def _say_once(reason: str) -> None:
    log.warning(
        "Compiled code cannot be cached (%s). Set NUMBA_CACHE_DIR to a folder that can be written.",
        reason,
    )
