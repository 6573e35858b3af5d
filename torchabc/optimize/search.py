"""A batch of runs on its way, and the usual kind: an engine with its state."""

import dataclasses
import functools
import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from torchabc.colony.cycle import Trial
from torchabc.colony.evaluator import Evaluator
from torchabc.colony.history import Trace
from torchabc.colony.hive import Best
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.state import new_state
from torchabc.optimize.engines import make_engine
from torchabc.optimize.one_by_one import OneByOne
from torchabc.optimize.result import Result, make_result
from torchabc.optimize.resuming import kept_rows, read_population
from torchabc.optimize.tensor_file import TensorFile
from torchabc.optimize.vectorized import Vectorized
from torchabc.optimize.witness import choose_witness

log = logging.getLogger("torchabc")

# Why a run has ended.
SPENT, REACHED, IDLE, CONVERGED = "spent", "reached", "idle", "converged"
_HISTORY = ("value", "violation", "activity")
_MISLED = (
    "{} of {} runs were misled: your function or constraints give their best points other values"
    " than the compiled copy did, and the result shows yours. Something that they read has changed"
    " during the search, or they are very sensitive to rounding. Run again with compile=False."
)
_NOISY = (
    "The function is noisy, so each value is the luckiest that its run saw."
    ' algorithm="auto" reports a mean.'
)


class Search(ABC):
    """What `minimize`, `Colony`, checkpoints and studies need of a search."""

    def __init__(self, options: SearchOptions, evaluator: Evaluator) -> None:
        self.options, self.evaluator = options, evaluator
        # The time of its steps, on the wall and on the CPU. Unknown if a checkpoint does not say.
        # Reading the CPU's clock slows short steps, so it is read only once a caller has set 0.
        self.wall_seconds: float | None = 0.0
        self.cpu_seconds: float | None = None
        self._made_at, self._is_late = time.monotonic(), False
        # A point of each run's first step, by which a checkpoint knows the functions again.
        self.witness: Best | None = None
        # It names the search's curves in TensorBoard, so that a resumed search continues them.
        self.curves_id: str | None = None

    @property
    @abstractmethod
    def evals(self) -> int:
        """How far it has come toward `options.max_evals`."""

    @property
    @abstractmethod
    def changing(self) -> bool:
        """True while it is half updated, and must not be saved."""

    @property
    @abstractmethod
    def has_limits(self) -> bool | None:
        """Whether its scores come with a violation; None before the first."""

    @abstractmethod
    def path(self) -> str:
        """How its steps are made, for the user."""

    def done(self) -> bool:
        return self._is_late or self._is_finished()

    def advance(self, by_cycle: bool) -> bool:
        """Evaluate some steps, or at most the rest of a cycle. It says whether that has ended."""
        wall_start = time.monotonic()
        cpu_start = 0.0 if self.cpu_seconds is None else time.process_time()
        has_ended = self._advance(by_cycle)
        if self.wall_seconds is not None:
            self.wall_seconds += time.monotonic() - wall_start
        if self.cpu_seconds is not None:
            self.cpu_seconds += time.process_time() - cpu_start
        self._look_at_the_clock()
        return has_ended

    @abstractmethod
    def ask(self) -> Tensor:
        """The next points [runs, points, D], before any scale."""

    def tell(self, value: Tensor, limits: Sequence[Tensor]) -> None:
        """The answers to `ask`. The `limits` are as their readers give them."""
        self._tell(value, limits)
        self._look_at_the_clock()

    @abstractmethod
    def trace(self, up_to_now: bool = False) -> Trace:
        """At the marks that it has reached and, if asked, where it stands now."""

    @abstractmethod
    def full_trace(self) -> Trace:
        """Up to the end of the budget. A run that has stopped stays as it is."""

    def result(self, unfinished: str = "The search is still running.") -> Result:
        if not self.evals:
            raise RuntimeError("there is no result before the first points have been evaluated")
        options = self.options
        x = options.in_users_units(self.best().x)[:, 0].clone()
        trace = self.trace(up_to_now=True)
        used = self._used()
        reason = self._reason(unfinished)
        return make_result(
            x, trace, used, options.seeds, options.sign, str(options.variant), reason
        )

    @abstractmethod
    def best(self) -> Best:
        """Each run's best point before any scale, with its scores as the engine ranks them."""

    @abstractmethod
    def score_points(self, points: Tensor) -> Scores:
        """Evaluate points [runs, points, D] outside the search, which does not count them."""

    def verify(self) -> None:  # noqa: B027
        """At the end, correct any best value that compiled code has got wrong."""

    def why_misled(self) -> str | None:
        """What `verify` has found, for the user, or None if all was right."""
        return None

    @abstractmethod
    def stored(self) -> TensorFile:
        """Its state, for a checkpoint. The header has its `evals`."""

    @abstractmethod
    def take_up(self, saved: TensorFile) -> None:
        """Go on from there. A `KeyError` or `ValueError` names what is not usable."""

    def one_by_one_parts(self) -> list[OneByOne]:
        return [part for part in self.evaluator.parts if isinstance(part, OneByOne)]

    def remembered(self) -> dict[str, Tensor]:
        """What `remember=True` has kept, under its names in a checkpoint."""
        return {
            f"remembered.{number}.{name}": tensor
            for number, part in enumerate(self.one_by_one_parts())
            for name, tensor in part.remembered().items()
        }

    def close(self) -> None:
        """Let go of its processes."""
        for part in self.one_by_one_parts():
            part.close()

    @abstractmethod
    def _advance(self, by_cycle: bool) -> bool: ...

    @abstractmethod
    def _tell(self, value: Tensor, limits: Sequence[Tensor]) -> None: ...

    @abstractmethod
    def _is_finished(self) -> bool: ...

    @abstractmethod
    def _endings(self) -> Sequence[str | None]:
        """None for a run that goes on."""

    @abstractmethod
    def _used(self) -> Tensor:
        """Each run's evaluations, [runs]."""

    def _look_at_the_clock(self) -> None:
        """Only after a step, so that `done` does not change between two calls."""
        limit = self.options.time_limit
        self._is_late = limit is not None and time.monotonic() - self._made_at >= limit

    def _reason(self, unfinished: str) -> str:
        options, counts = self.options, Counter(self._endings())
        if counts[None]:
            late = f"The time limit of {options.time_limit or 0:g} s has passed."
            return late if self._is_late else unfinished
        if counts[REACHED] == options.runs:
            return "Every run reached the target."
        parts = [f"The budget of {options.budget} evaluations is spent."] * bool(counts[SPENT])
        if options.target is not None:
            parts.append(f"{counts[REACHED]} of {options.runs} runs reached the target.")
        if counts[IDLE]:
            parts.append(
                f"{counts[IDLE]} of {options.runs} runs ran out of patience, after"
                f" {options.patience} evaluations without a better point."
            )
        if counts[CONVERGED]:
            parts.append(
                f"{counts[CONVERGED]} of {options.runs} runs stopped by themselves, because further"
                " starts kept finding the same best."
            )
        return " ".join(parts)


class ColonySearch(Search):
    """All runs make the same steps."""

    def __init__(
        self,
        options: SearchOptions,
        evaluator: Evaluator,
        with_activity: bool = False,
        may_trace: bool = True,
    ) -> None:
        super().__init__(options, evaluator)
        self.engine = make_engine(options, evaluator, may_trace)
        self.state = new_state(options, with_activity)
        self._trial = Trial(None)
        self._misled: Tensor | None = None  # a mask of the runs that `verify` has corrected

    @property
    def evals(self) -> int:
        return self.state.evals

    @property
    def changing(self) -> bool:
        return self.state.changing

    @property
    def has_limits(self) -> bool | None:
        return self.state.hive.scores.violation is not None if self.evals else None

    def path(self) -> str:
        return self.engine.path()

    def ask(self) -> Tensor:
        points, self._trial = self.engine.ask(self.state)
        return points

    def trace(self, up_to_now: bool = False) -> Trace:
        return self.state.trace(self.options, up_to_now)

    def full_trace(self) -> Trace:
        ahead, history = dataclasses.replace(self.state), self.state.history
        for mark in history.marks[history.reached(ahead.evals) :]:
            ahead.evals = mark
            ahead.record(self.options)
        return ahead.trace(self.options, up_to_now=False)

    def best(self) -> Best:
        return self.state.hive.best

    def score_points(self, points: Tensor) -> Scores:
        return self.evaluator.score_points(points)

    def verify(self) -> None:
        misled = self.engine.correct_best(self.state)
        if misled is not None and misled.any():
            self._misled = misled
            log.warning("%s", self.why_misled())

    def why_misled(self) -> str | None:
        if self._misled is None:
            return None
        return _MISLED.format(int(self._misled.sum()), len(self._misled))

    def result(self, unfinished: str = "The search is still running.") -> Result:
        result = super().result(unfinished)
        function = self.evaluator.function
        if isinstance(function, Vectorized) and function.is_noisy:
            result = dataclasses.replace(result, message=f"{result.message} {_NOISY}")
        if self._misled is None:
            return result
        notice = self.why_misled()
        success = result.success & ~self._misled
        return dataclasses.replace(result, success=success, message=f"{result.message} {notice}")

    def stored(self) -> TensorFile:
        state, options, reached = self.state, self.options, self.state.history.reached(self.evals)
        header = {"evals": state.evals, "skipped": options.skipped}
        tensors = {f"history.{name}": getattr(state.history, name)[:reached] for name in _HISTORY}
        tensors |= state.population.named() if state.population else {}
        return TensorFile(header | {"earlier_marks": list(options.earlier_marks)}, tensors)

    def take_up(self, saved: TensorFile) -> None:
        state, options = self.state, self.options
        evals = saved.header["evals"] + options.skipped - saved.header["skipped"]
        state.evals, state.population = evals, read_population(self.engine, saved.tensors, evals)
        is_extended = options.budget > saved.header["settings"]["max_evals"]
        for name in _HISTORY:
            rows = saved.tensors[f"history.{name}"]
            rows = rows[kept_rows(len(rows))] if is_extended else rows
            getattr(state.history, name)[: len(rows)] = rows
        if len(rows) < state.history.reached(evals):
            state.record(options)

    def _advance(self, by_cycle: bool) -> bool:
        options = self.options
        until = options.cycle_end_after(self.evals) if by_cycle else options.max_evals
        self.engine.advance(self.state, until)
        self._keep_a_witness()
        return self.evals == until

    def _tell(self, value: Tensor, limits: Sequence[Tensor]) -> None:
        violation = functools.reduce(torch.add, limits) if limits else None
        self.engine.tell(self.state, self._trial, Scores(value, violation))
        self._keep_a_witness()

    def _is_finished(self) -> bool:
        return self.engine.done(self.state)

    def _endings(self) -> Sequence[str | None]:
        stopped, reached = (
            self.engine.stopped(self.state),
            int(self.engine.at_target(self.state).sum()),
        )
        idle = 0 if stopped is None else int(stopped.mask.sum()) - reached
        rest = SPENT if self.evals >= self.options.max_evals else None
        return [REACHED] * reached + [IDLE] * idle + [rest] * (self.options.runs - reached - idle)

    def _used(self) -> Tensor:
        assert self.state.population is not None
        used = self.state.population.used[:, 0].clone()
        if self.options.stops_early:
            return used
        return used.fill_(self.evals - self.options.skipped)

    def _keep_a_witness(self) -> None:
        if self.evals == self.options.sources:
            self.witness = choose_witness(self.state.hive.x, self.state.hive.scores)
