"""Keeps `torch.compile` from a function with a long Python loop, which it would have to unroll."""

import logging
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from torch import Tensor

from torchabc.colony.compiling import Compiler

log = logging.getLogger("torchabc")

# A limit on size and not on time, so that a function is compiled, or not, on every machine alike.
MOST_LINES = 1000


class Measured:
    """A function whose first call counts the lines of Python that it runs."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self._name = function, name
        self._lines: int | None = None
        self._imports = 0  # that are under way; their lines run only once, and do not count

    def __call__(self, points: Tensor, *args: Any) -> Any:
        if self._lines is not None:
            return self._function(points, *args)
        self._lines, debugger = 0, sys.gettrace()
        sys.settrace(self._count)
        try:
            return self._function(points, *args)
        finally:
            sys.settrace(debugger)

    def compiled(self, compiler: Compiler) -> Callable[..., Any]:
        """It decides at its first call, by when the first population has been measured."""
        chosen: list[Callable[..., Any]] = []

        def call(points: Tensor, *args: Any) -> Any:
            if not chosen:
                chosen.append(self._choose(compiler, points, *args))
            return chosen[0](points, *args)

        return call

    def _choose(self, compiler: Compiler, points: Tensor, *args: Any) -> Callable[..., Any]:
        compiled = compiler(self._function)
        if compiled is self._function:
            return compiled
        if self._lines is None:  # a resumed search has made no call yet
            self(points.clone(), *args)
        if (self._lines or 0) <= MOST_LINES:
            return compiled
        log.warning(
            "%s runs more than %d lines of Python in a call, which would take too long to compile."
            " It runs as it is, between compiled steps.",
            self._name,
            MOST_LINES,
        )
        return self._function

    def _count(self, frame: FrameType, event: str, argument: Any) -> Any:
        assert self._lines is not None
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            self._imports += (event == "call") - (event == "return")
        elif event == "line" and not self._imports:
            self._lines += 1
        if self._lines > MOST_LINES:
            sys.settrace(None)
        return self._count
