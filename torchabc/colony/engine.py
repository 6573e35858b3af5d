"""Drives the steps in order. Every update order and every front end goes through here."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchabc.colony import steps
from torchabc.colony.candidates import Candidates, candidate_points
from torchabc.colony.compiling import Compiler
from torchabc.colony.hive import Hive
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.onlookers import place_by_roulette, place_evenly
from torchabc.colony.opening import admit, first_point_sets
from torchabc.colony.ranking import Scores
from torchabc.colony.settings import Settings
from torchabc.colony.streams import Draws, Stream, uniform_pairs
from torchabc.colony.variant import Variant, is_built_in, measure_needs


class Engine:
    """A step is one call of the objective: a whole phase, or in the sequential order one bee.

    Proposing changes nothing, so `hive`, `onlookers`, `used` and `evals` are the whole state.
    """

    def __init__(
        self,
        settings: Settings,
        objective: Objective | None = None,
        constraints: Objective | None = None,
    ) -> None:
        self.settings, self.objective, self.constraints = settings, objective, constraints
        variant, sources, runs = settings.variant, settings.sources, len(settings.seeds)
        needs = measure_needs(variant)
        self.bees = 1 if settings.sequential else sources
        self.opening_evals = needs.first_sets * sources
        self.cycle_evals = sources * (2 if variant.onlookers else 1)

        self._everyone = torch.arange(sources, device=settings.device).repeat(runs, 1)
        self._limit = torch.tensor(settings.limit, device=settings.device)
        self._first_sets: list[Tensor] = []
        self.hive: Hive = None  # type: ignore[assignment]  # until the first points are scored
        self.onlookers = self._everyone.clone()
        self.used = torch.zeros_like(self._everyone[:, :1])  # counted only if there is a target
        self.evals = 0
        self.changing = False  # true while the state is half updated

        # This skips autograd's bookkeeping, some 7% of a small eager step. Users' functions stay
        # outside it, so that they can still take gradients.
        self._unrecorded = contextlib.nullcontext if settings.compile else torch.inference_mode
        compiler = Compiler(settings.compile)
        self._prepare_steps(compiler)
        stream = functools.partial(Stream, settings.seeds, device=settings.device)
        generate = compiler.own(uniform_pairs, simd=False)
        self._moves = stream("moves", needs.draws, self.bees, generate=generate)
        self._places = stream("onlookers", 1, sources if settings.sequential else 1)
        self._scouts = stream("scouts", 1, settings.dim)
        # Each stream, with the steps that it takes in a cycle.
        self.streams = {
            self._moves: self.cycle_evals // self.bees,
            self._places: 1,
            self._scouts: 1,
        }
        self._noise = self._first_noise = None
        if objective is not None and objective.noise_draws:
            self._noise = stream("noise", objective.noise_draws, self.bees, generate=generate)
            self._first_noise = stream("first noise", objective.noise_draws, sources, most_steps=1)
            self.streams[self._noise] = self.streams[self._moves]

    def _prepare_steps(self, compiler: Compiler) -> None:
        settings, variant = self.settings, self.settings.variant
        own = functools.partial(compiler.own, simd=False)
        with_variant: Callable[..., Any] = own if is_built_in(variant) else compiler.foreign
        redirects = type(variant).redirect is not Variant.redirect
        self._propose = {
            employed: with_variant(
                steps.propose, variant=variant, redirect=redirects and not employed
            )
            for employed in (True, False)
        }
        self._accept = {
            employed: own(
                steps.accept,
                aligned=employed and not settings.sequential,
                employed=employed,
                ties=settings.accept_ties,
            )
            for employed in (True, False)
        }
        self._place = place_by_roulette if settings.sequential else compiler.own(place_evenly)
        self._scout = own(steps.scout)

    @property
    def opening(self) -> bool:
        return self.evals < self.opening_evals

    @property
    def between_cycles(self) -> bool:
        return not self.opening and (self.evals - self.opening_evals) % self.cycle_evals == 0

    @property
    def done(self) -> bool:
        """With a target, this reads from the device."""
        if self.evals >= self.settings.max_evals:
            return True
        stopped = self.stopped()
        return stopped is not None and bool(stopped.mask.all())

    def stopped(self) -> Stopped | None:
        if self.settings.target is None or self.hive is None:
            return None
        best = self.hive.best
        reached = best.scores.value.double() <= self.settings.sign * self.settings.target
        if best.scores.violation is not None:
            reached &= best.scores.violation == 0
        return Stopped(reached, best.x)

    def ask(self) -> tuple[Tensor, Candidates | None]:
        """The next points, and what `tell` needs to know about them."""
        candidates = None if self.opening else self._candidates()
        if candidates is None:
            points = self._first_set().clone()
        else:
            points = candidate_points(self.hive.x, candidates)
        stopped = self.stopped()
        return points if stopped is None else stopped.stand_in(points), candidates

    def step(self) -> None:
        """Propose, evaluate and accept."""
        assert self.objective is not None
        stopped = self.stopped()
        candidates = None if self.opening else self._candidates()
        scores = self._score(self.objective, candidates, stopped)
        if self.constraints is not None:
            excess = self._score(self.constraints, candidates, stopped).value
            scores = Scores(
                scores.value, excess + (0 if scores.violation is None else scores.violation)
            )
        self.tell(candidates, scores)

    def tell(self, candidates: Candidates | None, scores: Scores) -> None:
        self.changing = True
        count = scores.value.shape[1]
        if self.settings.maximize:
            scores = Scores(-scores.value, scores.violation)
        if self.settings.target is not None:
            scores = self._without_stopped(scores)
        if candidates is None:
            self._admit(scores)
        with self._unrecorded():
            if candidates is not None:
                self._select(candidates, scores)
            self.evals += count
            if not self.opening and self.evals < self.settings.max_evals:
                self._start_phase()
        self.changing = False

    def _position(self) -> tuple[int, bool, int]:
        """The cycle, whether the employed bees are at work, and the next bee of the phase."""
        cycle, within = divmod(self.evals - self.opening_evals, self.cycle_evals)
        return cycle, within < self.settings.sources, within % self.settings.sources

    def _draws(self, stream: Stream) -> Draws:
        return stream.at((self.evals - self.opening_evals) // self.bees)

    def _first_set(self) -> Tensor:
        self._first_sets = self._first_sets or first_point_sets(self.settings)
        return self._first_sets[self.evals // self.settings.sources]

    def _candidates(self) -> Candidates:
        _, employed, bee = self._position()
        source = self._everyone if employed else self.onlookers
        if self.settings.sequential:
            source = source[:, bee : bee + 1].contiguous()
        draws = self._draws(self._moves)
        with self._unrecorded():
            propose = self._propose[employed]
            candidates: Candidates = propose(self.hive, source, draws, self.settings.space)
        remaining = self.settings.max_evals - self.evals
        return candidates if remaining >= self.bees else candidates.first(remaining)

    def _score(
        self, objective: Objective, candidates: Candidates | None, stopped: Stopped | None
    ) -> Scores:
        objective.stopped = stopped
        if candidates is None:
            number = self.evals // self.settings.sources
            noise = self._first_noise.at(number) if self._first_noise else ()
            return objective.score_points(self._first_set().clone(), noise, regular=False)
        noise = self._draws(self._noise) if self._noise else ()
        count = candidates.source.shape[1]
        if count < self.bees:
            noise = tuple(draw[:, :count] for draw in noise)
        return objective.score_candidates(self.hive.x, candidates, noise, count == self.bees)

    def _without_stopped(self, scores: Scores) -> Scores:
        count, stopped = scores.value.shape[1], self.stopped()
        if stopped is None:
            self.used += count
            return scores
        self.used.add_(~stopped.mask, alpha=count)
        return Scores(scores.value.masked_fill(stopped.mask, math.nan), scores.violation)

    def _admit(self, scores: Scores) -> None:
        self.hive = admit(self.hive, self._first_set(), scores)
        if self.evals + self.settings.sources == self.opening_evals:
            self._first_sets = []
            if self.objective is not None:
                self.objective.adopt(self.hive.x)

    def _select(self, candidates: Candidates, scores: Scores) -> None:
        _, employed, _ = self._position()
        regular = candidates.source.shape[1] == self.bees
        accept = self._accept[employed]
        if not regular:  # the budget's last, shorter step is not worth compiling
            ties = self.settings.accept_ties
            accept = functools.partial(steps.accept, aligned=False, employed=employed, ties=ties)
        self.hive, replacements = accept(self.hive, candidates, scores)
        if self.objective is not None:
            self.objective.keep(replacements, regular)

    def _start_phase(self) -> None:
        cycle, employed, bee = self._position()
        if bee:
            return
        if not employed:
            self.onlookers = self._place(self.hive.scores, *self._places.at(cycle))
        elif cycle and self.settings.variant.scouts:
            (uniform,) = self._scouts.at(cycle)
            self.hive, source = self._scout(self.hive, uniform, self.settings.space, self._limit)
            if self.objective is not None:
                self.objective.redraw(self.hive.x, source)
