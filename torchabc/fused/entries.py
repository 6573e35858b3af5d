"""Compiles the loop's entry points, or loads them from Numba's cache."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numba

from torchabc.colony.compiling import first_line
from torchabc.fused.frame import FRAME

log = logging.getLogger("torchabc")

Entry = Callable[[Any, Any], int]


@functools.cache
def compiled(entry: Entry, real: type) -> Entry:
    """For NumPy's float32 or float64. The cache is a convenience, and never a reason to fail."""
    signature = numba.from_dtype(FRAME)[::1], numba.typeof(real(0))
    jit = functools.partial(numba.njit, entry, error_model="numpy", nogil=True)
    try:
        function = jit(cache=True)
        try:
            function.compile(signature)
        except OSError:
            raise
        except Exception:  # a damaged file can raise anything, and this writes a new one
            function.recompile()
            function.compile(signature)
    except (OSError, RuntimeError) as error:
        _say_that_nothing_is_cached(type(error) is RuntimeError or first_line(error))
        function = jit()
        function.compile(signature)
    function.disable_compile()
    return function


@functools.cache
def _say_that_nothing_is_cached(reason: bool | str) -> None:
    log.warning(
        "Compiled code cannot be cached (%s). Set NUMBA_CACHE_DIR to a folder that can be written.",
        "no folder is writable" if reason is True else reason,
    )
