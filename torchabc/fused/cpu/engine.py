"""The engine for `compile=True` on a CPU."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.compiling import compile_if_possible
from torchabc.colony.cycle import Trial
from torchabc.colony.engine import Engine
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.state import Population, State
from torchabc.fused.cpu import loop
from torchabc.fused.cpu.workspace import Workspace
from torchabc.fused.pace import Pace
from torchabc.fused.step import Fusable, Layout, Scorer

_FAULT = (
    "the algorithm or the function used an index that is out of range, or divided a whole number"
    " by zero; with compile=False, the traceback shows where"
)


class FusedEngine(Engine):
    """Makes the first population as the torch engine does, and all cycles in machine code.

    The objective and the constraints are each *inside* the loop, if they have a fused form, or else
    *outside* it. With both inside, a call makes many cycles. Otherwise it makes one step, between
    whose two halves Python calls what is outside.
    """

    def __init__(
        self, options: SearchOptions, objective: Objective | None, constraints: Objective | None
    ) -> None:
        super().__init__(options, objective, constraints)
        parts = [(part, _fuse(part, options)) for part in (objective, constraints)]
        scorers = [scorer for _, scorer in parts]
        self._workspace = Workspace(options, scorers, bool(objective and objective.noisy))
        self._sum_sizes = scorers[0].sum_sizes if scorers[0] else ()
        self._can_run_alone = all(scorer for part, scorer in parts if part)
        # What Python calls in a single step. The budget's last, shorter step is not compiled.
        self._outside = [scorer.in_python if scorer else part for part, scorer in parts]
        self._compiled_outside = [
            part and part.compiled(compile_if_possible) for part in self._outside
        ]
        self._advance = loop.advance_sequential if options.sequential else loop.advance_batched
        self._pace = Pace()
        self._has_raised = False
        self._proposed_at: int | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A plain copy would keep the addresses of this engine's memory."""
        return type(self), (self.options, self.objective, self.constraints)

    def advance(self, state: State, until: int) -> None:
        if self._opening(state):
            super().advance(state, until)
        elif not self._can_run_alone or self._prefers_python():
            self._step_with_python(state)
        else:
            self._run_alone(state, until)

    def ask(self, state: State) -> tuple[Tensor, Trial]:
        if self._opening(state):
            return super().ask(state)
        points, stopped = self._propose(state), self.stopped(state)
        return points if stopped is None else stopped.stand_in(points), Trial(None)

    def tell(self, state: State, trial: Trial, scores: Scores) -> None:
        if self._opening(state):
            super().tell(state, trial, scores)
            return
        if self._proposed_at != state.evals:  # this is a copy of the engine that was asked
            self._propose(state)
        self._finish_step(state, *scores, inside=(False, False))

    def begin(self, population: Population) -> Population:
        return population  # `State.sums` takes the place of its terms

    def _prefers_python(self) -> bool:
        """Whether a user's jitted function is too slow for Ctrl-C to wait, or has raised."""
        return any(self._outside) and (self._has_raised or self._pace.may_be_slow)

    def _run_alone(self, state: State, until: int) -> None:
        """The runs go ahead one after another, on a copy, so that the state is whole meanwhile."""
        assert state.population is not None
        options, workspace, frame = self.options, self._workspace, self._workspace.frame
        steps = min(self._pace.steps(options.runs), -(-(until - state.evals) // options.bees))
        until = min(until, state.evals + steps * options.bees)
        sums, population = self._sums(state), state.population.copy()
        state.sums = None  # too large to copy, and easy to make again
        workspace.prepare(self._advance)
        workspace.attach(population, sums, state.history)
        workspace.score_inside(True, True)
        frame["told_score"] = frame["told_excess"] = frame["proposed"] = 0
        with self._recording(state, until):
            for frame["first_run"], frame["stop_run"] in self._pace.calls(options.runs, steps):
                if not workspace.call(self._advance):
                    if not any(self._outside):
                        raise IndexError(_FAULT)
                    self._has_raised = True
                    return
        state.changing = True
        state.population, state.sums, state.evals = population, sums, until
        if options.stops_early and self.done(state):  # back to where the last run stopped
            state.evals = int(population.used.max()) + options.skipped
        state.changing = False

    def _step_with_python(self, state: State) -> None:
        whole = self.options.bees_after(state.evals) == self.options.bees
        objective, constraints = self._compiled_outside if whole else self._outside
        points, stopped = self._propose(state), self.stopped(state)
        started, score, excess = time.perf_counter(), None, None
        if objective is not None:
            own = points if constraints is None else points.clone()  # it may change them
            noise = self._noise(state, 0) if objective.noisy else ()
            score, excess = objective.score_points(own, noise, stopped)
        if constraints is not None:
            more = constraints.score_points(points, (), stopped).value
            excess = more if excess is None else more + excess
        if self._can_run_alone:
            self._pace.note(time.perf_counter() - started, self.options.runs)
        self._finish_step(state, score, excess, (objective is None, constraints is None))

    def _propose(self, state: State) -> Tensor:
        assert state.population is not None
        options, workspace = self.options, self._workspace
        workspace.attach(state.population, self._sums(state), state.history)
        shape = options.runs, options.bees_after(state.evals), options.dim
        # NumPy gets back the memory that the last step freed; torch's aligned blocks wander.
        points = torch.from_numpy(np.empty(shape, workspace.real))
        workspace.frame["evals"], workspace.frame["points"] = state.evals, points.data_ptr()
        if not workspace.call(loop.ask):
            raise IndexError(_FAULT)
        self._proposed_at = state.evals
        return points

    def _finish_step(
        self, state: State, score: Tensor | None, excess: Tensor | None, inside: tuple[bool, bool]
    ) -> None:
        """Accept the candidates of `_propose`, after scoring the parts that are `inside`."""
        workspace, frame = self._workspace, self._workspace.frame
        until = state.evals + self.options.bees_after(state.evals)
        workspace.prepare(self._advance)
        workspace.score_inside(*inside)
        shape = self.options.runs, until - state.evals
        score, excess = _readable(score, shape), _readable(excess, shape)
        frame["told_score"] = 0 if score is None else score.data_ptr()
        frame["told_excess"] = 0 if excess is None else excess.data_ptr()
        frame["proposed"], frame["first_run"], frame["stop_run"] = 1, 0, self.options.runs
        state.changing = True
        with self._recording(state, until):
            if not workspace.call(self._advance):
                raise IndexError(_FAULT)
        state.evals, state.changing = until, False

    def _sums(self, state: State) -> tuple[Tensor, ...]:
        if state.sums is None:
            assert state.population is not None
            options, workspace, frame = self.options, self._workspace, self._workspace.frame
            x = state.hive.x
            sums = tuple(x.new_empty(options.runs, options.sources, n) for n in self._sum_sizes)
            if sums:
                workspace.prepare(loop.renew)
                workspace.attach(state.population, sums, state.history)
                for frame["first_run"], frame["stop_run"] in Pace().calls(options.runs, 1):
                    if not workspace.call(loop.renew):
                        raise IndexError(_FAULT)
            state.sums = sums
        return state.sums

    @contextlib.contextmanager
    def _recording(self, state: State, until: int) -> Iterator[None]:
        """Order the steps up to `until`, and complete the rows of the history that they reach."""
        history = state.history
        frame = self._workspace.frame
        marks = slice(history.reached(state.evals), history.reached(until))
        frame["evals"], frame["until"], frame["mark"] = state.evals, until, marks.start
        if not history.with_activity or marks.start == marks.stop:
            yield
            return
        history.activity[marks] = 0
        yield
        history.activity[marks] /= self.options.runs
        history.activity[marks, -1] = self._workspace.diversity(marks).median(1).values


def _readable(values: Tensor | None, shape: tuple[int, int]) -> Tensor | None:
    """Machine code reads the bare memory, and would not notice a wrong size."""
    if values is not None and values.shape != shape:
        raise ValueError(f"expected values {list(shape)}, but the function reshaped its points")
    return None if values is None else values.resolve_neg().contiguous()


def _fuse(part: Objective | None, options: SearchOptions) -> Scorer | None:
    return part.fuse(Layout.of(options)) if isinstance(part, Fusable) else None
