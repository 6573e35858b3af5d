"""Calling users' functions, and checking what they return."""

import functools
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
from torchabc.colony.reductions import ordered_sum
from torchabc.colony.streams import Draws
from torchabc.optimize.bounds import as_numbers
from torchabc.optimize.problem import Problem

if TYPE_CHECKING:
    from torchabc.fused.scorer import Layout, Scorer

_HINT = "If it takes one point at a time, pass vectorized=False."

# Turns what a function returned for the given points into a tensor [runs, points].
Reader = Callable[[Any, Tensor], Tensor]


def make_objectives(
    fun: Any, constraints: Any, vectorized: bool, options: SearchOptions
) -> tuple[Objective, Objective | None]:
    check_callable("fun", fun)
    kind = _AllAtOnce if check_flag("vectorized", vectorized) else _OneByOne
    objective: Objective
    if isinstance(fun, Problem):
        objective = fun.make_objective(options.device, options.dtype)
        objective.identity = fun.identity()
    else:
        objective = kind("fun", fun, read_values)
    if constraints is None:
        return objective, None
    check_callable("constraints", constraints)
    return objective, kind("constraints", constraints, read_violation)


def read_values(returned: Any, points: Tensor, name: str = "fun") -> Tensor:
    values = _as_tensor(f"the values from {name}", returned)
    if values.shape != points.shape[:2]:
        raise ValueError(
            f"{name} must give a value for each point: expected shape {list(points.shape[:2])},"
            f" [runs, points], but got {list(values.shape)}. {_HINT}"
        )
    if values.dtype != points.dtype or values.device != points.device:
        values = values.to(points.device, points.dtype)
    return values.contiguous()


def read_violation(returned: Any, points: Tensor) -> Tensor:
    limits = _as_tensor("the values from constraints", returned)
    if limits.shape[:2] != points.shape[:2] or limits.ndim > 3:
        runs, count = points.shape[:2]
        raise ValueError(
            f"constraints must give shape [{runs}, {count}, C] or [{runs}, {count}], that is"
            f" [runs, points, C], but got {list(limits.shape)}. {_HINT}"
        )
    if limits.ndim == 3 and not limits.shape[2]:
        return points.new_zeros(points.shape[:2])
    excess = limits.to(points.device, torch.float64).clamp_min(0).contiguous()
    total = ordered_sum(excess) if excess.ndim == 3 else excess
    if points.dtype == total.dtype:
        return total
    # Rounding to float32 must not turn a tiny violation into none.
    return torch.where(total > 0, total.clamp_min(torch.finfo(points.dtype).tiny), total).to(points)


def _as_tensor(name: str, returned: Any) -> Tensor:
    if isinstance(returned, Tensor) and not returned.is_complex():
        return returned.detach() if returned.requires_grad else returned
    return as_numbers(name, returned)


class _UsersFunction(Objective):
    def __init__(self, name: str, function: Callable[..., Any], read: Reader) -> None:
        self._name, self._function, self._read = name, function, read


class _AllAtOnce(_UsersFunction):
    _has_worked = False

    def compiled(self, compiler: Compiler) -> Self:
        twin = compiled_copy(self, compiler, "_function")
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
                error.add_note(f"{self._name} got a tensor {shape}, [runs, points, D]. {_HINT}")
            raise
        self._has_worked = True
        return Scores(self._read(returned, points))


class _OneByOne(_UsersFunction):
    """SciPy's convention: one NumPy vector a call."""

    def fuse(self, layout: "Layout") -> "Scorer | None":
        from torchabc.fused.jitted import fuse_jitted

        in_python = functools.partial(_OneByOne, self._name, read=self._read)
        return fuse_jitted(self._function, self._read is read_violation, layout, in_python)

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        runs, count, dim = points.shape
        live = torch.arange(runs, device=points.device)
        if stopped is not None:
            live = live[~stopped.mask[:, 0]]
        batch = points[live]
        answers = [self._call(point.copy()) for point in batch.view(-1, dim).cpu().numpy()]
        if len({answer.size for answer in answers}) > 1:
            raise ValueError(f"{self._name} must return the same count of numbers for every point")
        table = np.stack(answers).reshape(len(live), count, -1)
        values = self._read(table[..., 0] if table.shape[2] == 1 else table, batch)
        return Scores(points.new_zeros(runs, count).index_copy_(0, live, values))

    def _call(self, point: np.ndarray) -> np.ndarray:
        returned = self._function(point)
        answer = np.asarray(returned.detach().cpu() if isinstance(returned, Tensor) else returned)
        if answer.dtype.kind not in "biuf":
            raise TypeError(f"{self._name} must return real numbers, not {returned!r:.80}")
        if self._read is read_values and answer.size != 1:
            raise ValueError(
                f"with vectorized=False, fun must return one number, not shape {list(answer.shape)}"
            )
        return answer.reshape(-1)
