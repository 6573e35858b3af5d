"""Calling users' functions, and checking what they return."""

import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchabc.checks import check_callable, check_flag
from torchabc.colony.compiling import Compiler, compiled_copy
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.optimize.long_functions import Measured
from torchabc.optimize.problem import Problem
from torchabc.optimize.returned import ValueReader, ViolationReader

if TYPE_CHECKING:
    from torchabc.fused.scorer import Layout, Scorer

_HINT = "If it takes one point at a time, pass vectorized=False."

_FLOAT32_HINT = "If it holds float32 tensors, as an nn.Module does, pass dtype=torch.float32."


def make_objectives(
    fun: Any, constraints: Any, vectorized: bool, options: SearchOptions
) -> tuple[Objective, Objective | None]:
    check_callable("fun", fun)
    kind: Callable[..., Objective] = _OneByOne
    if check_flag("vectorized", vectorized):
        kind = functools.partial(_AllAtOnce, measure=options.compile)
    objective: Objective
    if isinstance(fun, Problem):
        objective = fun.make_objective(options.device, options.dtype)
        objective.identity = fun.identity()
    else:
        objective = kind(fun, ValueReader("fun", _HINT))
    if constraints is None:
        return objective, None
    check_callable("constraints", constraints)
    return objective, kind(constraints, ViolationReader("constraints", _HINT))


class _UsersFunction(Objective):
    def __init__(self, function: Callable[..., Any], read: ValueReader) -> None:
        self._name, self._function, self._read = read.name, function, read


class _AllAtOnce(_UsersFunction):
    _has_worked = False

    def __init__(self, function: Callable[..., Any], read: ValueReader, measure: bool) -> None:
        super().__init__(function, read)
        self._measured = Measured(function, read.name)
        if measure:
            self._function = self._measured

    def compiled(self, compiler: Compiler) -> Self:
        twin = compiled_copy(self, lambda _: self._measured.compiled(compiler), "_function")
        twin.replayable = True  # compiling is the user's word that the function is pure
        return twin

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        if stopped is not None:
            points = stopped.stand_in(points)
        try:
            returned = self._function(points)
        except Exception as error:
            if not self._has_worked:
                shape = list(points.shape)
                mixed = re.search("(?s)(?=.*[Dd]ouble)(?=.*[Ff]loat)", str(error))
                hint = _FLOAT32_HINT if mixed and points.dtype == torch.float64 else _HINT
                error.add_note(f"{self._name} got a tensor {shape}, [runs, points, D]. {hint}")
            raise
        self._has_worked = True
        return Scores(self._read(returned, points))


class _OneByOne(_UsersFunction):
    """SciPy's convention: one NumPy vector a call."""

    def fuse(self, layout: "Layout") -> "Scorer | None":
        from torchabc.fused.jitted import fuse_jitted

        in_python = functools.partial(_OneByOne, read=self._read)
        return fuse_jitted(
            self._function, isinstance(self._read, ViolationReader), layout, in_python
        )

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        runs, count, dim = points.shape
        live = torch.arange(runs, device=points.device)
        if stopped is not None:
            live = live[~stopped.mask[:, 0]]
        batch = points[live]
        answers = [
            self._read.of_one_point(self._function(point.copy()))
            for point in batch.view(-1, dim).cpu().numpy()
        ]
        if len({answer.size for answer in answers}) > 1:
            raise ValueError(f"{self._name} must return the same count of numbers for every point")
        table = np.stack(answers).reshape(len(live), count, -1)
        values = self._read(table[..., 0] if table.shape[2] == 1 else table, batch)
        return Scores(points.new_zeros(runs, count).index_copy_(0, live, values))
