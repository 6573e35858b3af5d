"""The cycle in batched torch operations. This is the definition that every other path follows."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.colony import steps
from torchabc.colony.candidates import Candidates, candidate_points
from torchabc.colony.compiling import Compiler, uncompiled
from torchabc.colony.objective import Objective, Stopped, Terms
from torchabc.colony.onlookers import place_by_roulette, place_evenly
from torchabc.colony.opening import admit, first_point_sets
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.state import Population, State, new_population
from torchabc.colony.streams import Draws, Stream, uniform_pairs
from torchabc.colony.variant import redirects


class Trial(NamedTuple):
    """What the engine must remember of a step between `ask` and `tell`."""

    candidates: Candidates | None  # None for the first population
    changes: Any = None  # to the objective's terms


class Engine:
    """Advances a `State`, and holds nothing itself that changes a result.

    A step is one call of the objective: a whole phase, or in the sequential order one bee. Asking
    for a step's points leaves the state as it is, so a function that raises loses nothing.
    """

    def __init__(
        self,
        options: SearchOptions,
        objective: Objective | None = None,
        constraints: Objective | None = None,
        compiler: Compiler = uncompiled,
    ) -> None:
        self.options, self.objective, self.constraints = options, objective, constraints
        self._compiler = compiler
        self._first_sets: list[Tensor] = []
        # This skips autograd's bookkeeping, some 7% of a small eager step. Users' functions stay
        # outside it, so that they can still take gradients.
        self._unrecorded = (
            torch.inference_mode if compiler is uncompiled else contextlib.nullcontext
        )

    def advance(self, state: State, until: int) -> None:
        """Go on toward `until` evaluations, and return soon, so that the caller stays in charge.

        This engine makes one step. Its subclasses make many cycles where they can.
        """
        self.tell(state, *self._evaluate(state))

    def ask(self, state: State) -> tuple[Tensor, Trial]:
        """The next points [runs, points, D], and what `tell` needs to know about them."""
        if self._opening(state):
            points, candidates = self._first_set(state).clone(), None
        else:
            candidates = self._candidates(state)
            points = candidate_points(state.hive.x, candidates)
        stopped = self.stopped(state)
        return points if stopped is None else stopped.stand_in(points), Trial(candidates)

    def tell(self, state: State, trial: Trial, scores: Scores) -> None:
        """Finish a step, given the scores of its points in the user's own sign."""
        state.changing = True
        self._update(state, trial, scores)
        state.history.record(state.evals, state.hive, self.options.space)
        state.changing = False

    def done(self, state: State) -> bool:
        """With a target, this reads from the device."""
        if state.evals >= self.options.max_evals:
            return True
        stopped = self.stopped(state)
        return stopped is not None and bool(stopped.mask.all())

    def stopped(self, state: State) -> Stopped | None:
        if self.options.target is None or state.population is None:
            return None
        best = state.hive.best
        reached = best.scores.value.double() <= self.options.sign * self.options.target
        if best.scores.violation is not None:
            reached &= best.scores.violation == 0
        return Stopped(reached, best.x)

    def terms_of(self, x: Tensor) -> Terms:
        return () if self.objective is None else self.objective.terms_of(x)

    def _evaluate(self, state: State, later: int | Tensor = 0) -> tuple[Trial, Scores]:
        """Propose and score. The random numbers are those of `later` cycles on."""
        options, stopped = self.options, self.stopped(state)
        if self._opening(state):
            assert self.objective is not None
            points, noise = self._first_set(state), self._first_noise(state)
            scores = self.objective.score_points(points.clone(), noise, stopped)
            if self.constraints is not None:
                scores = violating(
                    scores, self.constraints.score_points(points.clone(), (), stopped)
                )
            return Trial(None), scores
        assert state.population is not None
        work, candidates = self._steps_for(state), self._candidates(state, later)
        assert work.objective is not None
        noise = self._draws(self._streams.noise, state, later) if work.objective.noisy else ()
        noise = tuple(draw[:, : options.bees_after(state.evals)] for draw in noise)
        x, terms = state.hive.x, state.population.terms
        scores, changes = work.objective.score_candidates(x, terms, candidates, noise, stopped)
        if work.constraints is not None:
            excess, _ = work.constraints.score_candidates(x, (), candidates, (), stopped)
            scores = violating(scores, excess)
        return Trial(candidates, changes), scores

    def _update(self, state: State, trial: Trial, scores: Scores, later: int | Tensor = 0) -> None:
        options, stopped = self.options, self.stopped(state)
        count = scores.value.shape[1]
        if options.maximize:
            scores = Scores(-scores.value, scores.violation)
        if stopped is not None:
            scores = Scores(scores.value.masked_fill(stopped.mask, math.nan), scores.violation)
        if trial.candidates is None:
            population = self._admit(state, scores)
        else:
            with self._unrecorded():
                population = self._select(state, trial, scores)
                if state.evals + count < options.max_evals:
                    population = self._start_phase(population, state.evals + count, later)
        if options.target is not None:
            population.used.add_(1 if stopped is None else ~stopped.mask, alpha=count)
        state.population, state.evals = population, state.evals + count

    def _opening(self, state: State) -> bool:
        return state.evals < self.options.opening_evals

    def _first_set(self, state: State) -> Tensor:
        self._first_sets = self._first_sets or first_point_sets(self.options)
        return self._first_sets[state.evals // self.options.sources]

    def _first_noise(self, state: State) -> Draws:
        options = self.options
        if self.objective is None or not self.objective.noisy:
            return ()
        stream = Stream(options.seeds, "first noise", 1, options.sources, options.device, 1)
        return stream.at(state.evals // options.sources)

    def _admit(self, state: State, scores: Scores) -> Population:
        earlier = state.population
        hive = admit(earlier and earlier.hive, self._first_set(state), scores)
        population = new_population(hive) if earlier is None else earlier._replace(hive=hive)
        if state.evals + self.options.sources < self.options.opening_evals:
            return population
        self._first_sets = []
        return population._replace(terms=self.terms_of(hive.x))

    def _candidates(self, state: State, later: int | Tensor = 0) -> Candidates:
        assert state.population is not None
        options, position = self.options, self.options.position(state.evals)
        source = self._everyone if position.employed else state.population.onlookers
        if options.sequential:
            source = source[:, position.bee : position.bee + 1].contiguous()
        draws = self._draws(self._streams.moves, state, later)
        with self._unrecorded():
            propose = self._full_steps.propose[position.employed]
            candidates: Candidates = propose(state.hive, source, draws, options.space)
        count = options.bees_after(state.evals)
        return candidates if count == options.bees else candidates.first(count)

    def _draws(self, stream: Stream, state: State, later: int | Tensor) -> Draws:
        return stream.at(self.options.position(state.evals).step + later * self.options.cycle_steps)

    def _select(self, state: State, trial: Trial, scores: Scores) -> Population:
        assert state.population is not None
        work, employed = self._steps_for(state), self.options.position(state.evals).employed
        hive, replacements = work.accept[employed](state.hive, trial.candidates, scores)
        if work.objective is not None:
            work.objective.keep(state.population.terms, replacements, trial.changes)
        return state.population._replace(hive=hive)

    def _start_phase(self, population: Population, evals: int, later: int | Tensor) -> Population:
        """Place the onlookers before their phase, and send the scouts before a cycle."""
        position, work = self.options.position(evals), self._full_steps
        if position.bee:
            return population
        if not position.employed:
            spins = self._streams.onlookers.at(position.cycle + later)
            return population._replace(onlookers=work.place(population.hive.scores, *spins))
        if not self.options.variant.scouts:
            return population
        (uniform,) = self._streams.scouts.at(position.cycle + later)
        hive, source = work.scout(population.hive, uniform, self.options.space, self._limit)
        if work.objective is not None:
            work.objective.redraw(population.terms, hive.x, source)
        return population._replace(hive=hive)

    def _steps_for(self, state: State) -> "_Steps":
        """The budget's last, shorter step is not worth compiling."""
        whole = self.options.bees_after(state.evals) == self.options.bees
        return self._full_steps if whole else _Steps(self, uncompiled, whole=False)

    # What follows is made at its first use, because the fused engine needs none of it.

    @functools.cached_property
    def _full_steps(self) -> "_Steps":
        return _Steps(self, self._compiler, whole=True)

    @functools.cached_property
    def _streams(self) -> "_Streams":
        options = self.options
        stream = functools.partial(Stream, options.seeds, device=options.device)
        return _Streams(
            stream(
                "moves", options.needs.draws, options.bees, generate=self._compiler(uniform_pairs)
            ),
            stream("noise", 1, options.bees),
            stream("onlookers", 1, options.sources if options.sequential else 1),
            stream("scouts", 1, options.dim),
        )

    @functools.cached_property
    def _everyone(self) -> Tensor:
        options = self.options
        return torch.arange(options.sources, device=options.device).repeat(options.runs, 1)

    @functools.cached_property
    def _limit(self) -> Tensor:
        return torch.tensor(self.options.limit, device=self.options.device)


def violating(scores: Scores, excess: Scores) -> Scores:
    """The objective's scores, with the constraints' values added to their violation."""
    return Scores(
        scores.value, excess.value + (0 if scores.violation is None else scores.violation)
    )


class _Streams(NamedTuple):
    moves: Stream
    noise: Stream
    onlookers: Stream
    scouts: Stream


class _Steps:
    """The functions that make up a step, compiled or not. Two are keyed by `employed`."""

    def __init__(self, engine: Engine, compiler: Compiler, whole: bool) -> None:
        def bound(step: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
            return compiler(functools.partial(step, **settings))

        options, variant = engine.options, engine.options.variant
        self.propose = {
            True: bound(steps.propose, variant=variant, redirect=False),
            False: bound(steps.propose, variant=variant, redirect=redirects(variant)),
        }
        self.accept = {
            employed: bound(
                steps.accept,
                aligned=employed and whole and not options.sequential,
                employed=employed,
                ties=options.accept_ties,
            )
            for employed in (True, False)
        }
        self.place = compiler(place_by_roulette if options.sequential else place_evenly)
        self.scout = compiler(steps.scout)
        self.objective, self.constraints = (
            part if part is None or compiler is uncompiled else part.compiled(compiler)
            for part in (engine.objective, engine.constraints)
        )
