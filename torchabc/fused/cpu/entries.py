"""Compiles the loop's entry points, or loads them from Numba's cache."""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any

import numba

from torchabc.fused.cpu.frame import FRAME

log = logging.getLogger("torchabc")

_OPTIONS = {"error_model": "numpy", "nogil": True}

Entry = Callable[[Any, Any], int]


@functools.cache
def compiled(entry: Entry, real: type) -> Entry:
    """For NumPy's float32 or float64. The cache is a convenience, and never a reason to fail."""
    signature = numba.from_dtype(FRAME)[::1], numba.typeof(real(0))
    try:
        function = _from_cache(entry, signature)
    except (OSError, RuntimeError) as error:  # the second, if Numba finds no folder at all
        _say_once(error.strerror if isinstance(error, OSError) else "no folder is writable")
        function = numba.njit(entry, **_OPTIONS)
        function.compile(signature)
    function.disable_compile()
    return function


def _from_cache(entry: Entry, signature: tuple[Any, ...]) -> Any:
    function = numba.njit(entry, cache=True, **_OPTIONS)
    with contextlib.suppress(Exception):  # a damaged file can raise anything
        function.compile(signature)
    # Two processes that fill the cache at once can leave one dtype's code under the other's name.
    if function.signatures != [signature]:
        function.recompile()  # this empties the cache
        function = numba.njit(entry, cache=True, **_OPTIONS)
        function.compile(signature)
    return function


@functools.cache
def _say_once(reason: str) -> None:
    log.warning(
        "Compiled code cannot be cached (%s). Set NUMBA_CACHE_DIR to a folder that can be written.",
        reason,
    )
