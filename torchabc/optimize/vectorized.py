"""A user's function of all runs' points, and whether `torch.compile` should get it."""

import logging
import re
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.compiling import Compiler, compiled_copy
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.optimize.pointwise import check_pointwise
from torchabc.optimize.readers import ValueReader

log = logging.getLogger("torchabc")

# A limit on size and not on time, so that a function is compiled, or not, on every machine alike.
MOST_LINES = 1000
HINT = "If it takes one point at a time, pass vectorized=False."
_FLOAT32_HINT = "If it holds float32 tensors, as an nn.Module does, pass dtype=torch.float32."


class Vectorized(Objective):
    def __init__(
        self,
        function: Callable[..., Any],
        read: ValueReader,
        args: tuple[Any, ...] = (),
        measure: bool = False,
    ) -> None:
        self._read, self._args, self.torch_code = read, args, (function, args)
        self._measured = _Measured(function, read.name)
        self._function = self._measured if measure else function
        self._has_worked = False
        self._makes_checks = True
        self._is_known_pointwise = False
        self.is_noisy = False  # whether its first check has shown that
        self.dtype = torch.float64  # of what the function returns

    def compiled(self, compiler: Compiler) -> Self:
        twin = compiled_copy(self, lambda _: self._measured.compiled(compiler), "_function")
        twin.skip_first_checks()  # they are made with the first population, before any twin runs
        return twin

    def skip_first_checks(self) -> None:
        self._makes_checks = False

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        if stopped is not None:
            points = stopped.stand_in(points)
        if self._makes_checks:
            return self._score_and_check(points, stopped)
        return Scores(self._read(self._call(points), points))

    def _score_and_check(self, points: Tensor, stopped: Stopped | None) -> Scores:
        """Score one of the first steps, and refuse a function that would give wrong answers."""
        returned = self._call(points.clone())
        scores = Scores(self._read(returned, points).clone())  # the function may reuse its memory
        if self._read.is_watching:
            self._read.watch(returned, points, None if stopped is None else stopped.mask)
        if not self._is_known_pointwise and points.shape[1] > 1:
            values = self._read.as_tensor(returned).clone()
            self.is_noisy = check_pointwise(
                self._read.name, self._evaluate, points, values, self.dtype
            )
            self._is_known_pointwise = True
        self._makes_checks = self._read.is_watching or not self._is_known_pointwise
        return scores

    def _evaluate(self, points: Tensor) -> Tensor:
        return self._read.as_tensor(self._function(points, *self._args))

    def _call(self, points: Tensor) -> Any:
        try:
            returned = self._function(points, *self._args)
        except Exception as error:
            if not self._has_worked:
                mixed = re.search("(?s)(?=.*[Dd]ouble)(?=.*[Ff]loat)", str(error))
                hint = _FLOAT32_HINT if mixed and points.dtype == torch.float64 else HINT
                shape = list(points.shape)
                error.add_note(f"{self._read.name} got a tensor {shape}, [runs, points, D]. {hint}")
            raise
        if not self._has_worked:
            self._has_worked = True
            self.dtype = _floating_dtype(returned)
        return returned


def _floating_dtype(returned: Any) -> torch.dtype:
    """The precision of what a function has returned, where that shows, and else float64."""
    if isinstance(returned, Tensor) and returned.is_floating_point():
        return returned.dtype
    if isinstance(returned, np.ndarray) and returned.dtype == np.float32:
        return torch.float32
    return torch.float64


class _Measured:
    """Its first call counts the lines of Python, since `torch.compile` would unroll a long loop."""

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
