"""Any other optimiser in a study, which counts its evaluations and keeps its best."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchabc.checks import check_callable
from torchabc.colony.compiling import first_line
from torchabc.colony.history import Trace, mark_evals
from torchabc.colony.hive import TALLY_SIZE
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.swarm import Swarm
from torchabc.colony.vector_variant import VectorVariant
from torchabc.optimize.driver import SignalGuard

# How a run ended, if not by spending exactly its budget.
CUT_OFF, STOPPED, RAISED = "cut off at the budget", "stopped early", "raised"
OUT_OF_PATIENCE = "ran out of patience"
# What an optimiser is told of a point that breaks a constraint, times 1 + its violation.
_INFEASIBLE = 1e100
_WORST = 1e200  # and of NaN or infinity, which few libraries bear
_SEEDS = 2_000_000_011  # most libraries take only 31 bits


@dataclass(frozen=True)
class External:
    """Any other optimiser, as an algorithm of `compare`.

    Args:
        solve: `solve(fun, bounds, max_evals, seed)` makes one run, which minimises `fun` within
            `bounds`, an array [D, 2]. `fun` takes an array [n, D] or [D]. The study keeps the best
            point that `fun` has seen, so what `solve` returns is not used. Past the budget, `fun`
            ends the run with an exception that `except Exception` lets through.
    """

    solve: Callable[[Callable[[Any], Any], np.ndarray, int, int], Any]

    def __post_init__(self) -> None:
        check_callable("solve", self.solve)

    def __str__(self) -> str:
        solve = getattr(self.solve, "func", self.solve)  # of a `functools.partial`
        return str(getattr(solve, "__name__", type(solve).__name__.lower()))


@dataclass(frozen=True)
class StandIn(VectorVariant):
    """In an external optimiser's place, so that its arguments are checked like any others."""

    scouts = False

    def propose(self, swarm: Swarm, memory: Any) -> Tensor:
        return swarm.x


class ExternalRun(NamedTuple):
    x: Tensor  # [1, D]
    trace: Trace
    used: int
    ending: str


def run_external(
    external: External, options: SearchOptions, score: Callable[[Tensor], Scores], seed: int
) -> ExternalRun:
    """`score` takes this run's points [n, D]. An error that it raises is not the optimiser's."""
    fun, space = _Counted(options, score), options.space
    bounds = torch.stack([space.low, space.high], 1).double().cpu().numpy()
    guard = SignalGuard(lambda: False)  # a library may turn Ctrl-C into an error of its own
    try:
        with guard.installed():
            external.solve(fun, bounds, options.max_evals, seed % _SEEDS)
        ending = STOPPED * (fun.used < options.max_evals)
    except _Over:
        ending = ""
    except (Exception, SystemExit) as error:
        ending = f"{RAISED} {type(error).__name__}: {first_line(error)}"
    guard.raise_deferred()
    if fun.error is not None:
        raise fun.error
    return fun.outcome(fun.ending or ending)


class _Over(BaseException):
    """The run may evaluate no more."""


class _Counted:
    """The `fun` that an optimiser gets. Keys are (violation, value), and lower ones are better."""

    def __init__(self, options: SearchOptions, score: Callable[[Tensor], Scores]) -> None:
        self._options, self._score = options, score
        self.used, self.ending = 0, ""
        self.error: BaseException | None = None
        self._best_x = torch.full_like(options.space.low, math.nan)
        self._best_key = math.inf, math.inf
        # The evaluations at which the best has improved, and its violation and value from then on.
        self._gains, self._scores = [0], [(0.0, math.nan)]

    def __call__(self, x: Any) -> Any:
        options, given = self._options, np.array(x, dtype=np.float64)
        if given.ndim not in (1, 2) or given.shape[-1] != options.dim:
            raise ValueError(f"fun takes [n, {options.dim}] or [{options.dim}], not {given.shape}")
        points, left = np.atleast_2d(given), options.max_evals - self.used
        if options.patience is not None and self.used - self._gains[-1] >= options.patience:
            self.ending = OUT_OF_PATIENCE if left else self.ending
        if self.ending or self.error is not None:
            raise _Over
        told = self._evaluate(points[:left]) if left and len(points) else np.empty(0)
        if len(points) > left:
            self.ending = CUT_OFF
            raise _Over
        return told if given.ndim == 2 else float(told[0])

    def _evaluate(self, given: np.ndarray) -> np.ndarray:
        space = self._options.space
        points = space.confine(torch.from_numpy(given).to(space.low))
        try:
            with torch.no_grad():
                scores = self._score(points.clone())
        except BaseException as error:  # the optimiser might swallow it, or be blamed
            self.error = error
            raise _Over from None
        value = scores.value.double().cpu().numpy()
        excess = scores.violation
        violation = np.zeros(len(value)) if excess is None else excess.double().cpu().numpy()
        cost = self._options.sign * value
        undefined = np.isnan(cost) | np.isnan(violation)
        keys = np.where(undefined, math.inf, [violation, np.minimum(cost, np.finfo(float).max)])
        self._note_gains(points, keys, violation, value)
        self.used += len(value)
        told = np.where(keys[0] == 0, keys[1], _INFEASIBLE * (1 + np.minimum(keys[0], _INFEASIBLE)))
        return np.asarray(told.clip(-_WORST, _WORST))

    def _note_gains(
        self, points: Tensor, keys: np.ndarray, violation: np.ndarray, value: np.ndarray
    ) -> None:
        for place, key in enumerate(zip(*keys.tolist(), strict=True)):
            if key < self._best_key:
                self._gains.append(self.used + place + 1)
                self._scores.append((violation[place], value[place]))
                self._best_x, self._best_key = points[place], key

    def outcome(self, ending: str) -> ExternalRun:
        options = self._options
        marks = mark_evals(1, 1, options.max_evals)
        at_marks = np.array(self._scores)[np.searchsorted(self._gains, marks, "right") - 1]
        violation, value = torch.tensor(at_marks.T, device="cpu").to(options.dtype)[:, None]
        activity = value.new_full((len(marks), TALLY_SIZE + 1), math.nan, dtype=torch.float64)
        x = options.in_users_units(self._best_x[None]).cpu()
        trace = Trace(marks, value.clone(), violation.clone(), activity)
        return ExternalRun(x, trace, self.used, ending)
