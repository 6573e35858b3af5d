"""The pieces that every search has: random numbers, a variant's move, and a scout's new point."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony import steps
from torchabc.colony.bees import Bees
from torchabc.colony.hive import SCOUT_STRATEGY, TALLY_SIZE, Hive
from torchabc.colony.options import SearchOptions
from torchabc.colony.space import Space
from torchabc.colony.streams import GOLDEN_GAMMA, as_int64, uniform_pairs
from torchabc.colony.variant import Variant, is_built_in
from torchabc.fused import rows
from torchabc.fused.code import Code, Piece, Variable
from torchabc.fused.cpu.machine_code import vector_lanes
from torchabc.fused.purity import traced
from torchabc.fused.rows import Row, Vectors, row_of
from torchabc.fused.step import Layout, Step
from torchabc.fused.tracing import Tracer
from torchabc.fused.values import Value


@functools.cache
def drawing() -> Piece:
    """(start, words, place): two numbers from each word of a stream, to `draws[place:]`."""
    code = Code()
    start, words, place = code.arguments
    numbers = code.state("draws", torch.float64).from_(place)
    with code.loop(words, vector_lanes()) as first:
        offsets = code.counting(first, vector_lanes()) * as_int64(GOLDEN_GAMMA)
        numbers[first * 2] = Tracer(code, 1, (1, 1)).compute(uniform_pairs, start, offsets)
    return code.finish()


@functools.lru_cache(maxsize=256)
def scouting(layout: Layout, integers: bool) -> Piece:
    """(run, source): gives the source a new point, from the numbers in `draws`."""
    step = Step(layout)
    code, tracer = step.code, Tracer(step.code, 1)
    point = step.x.from_(code.arguments[1] * layout.dim)
    with code.loop(layout.dim) as j:
        low, high, whole = (tracer.example(row.at(j)) for row in _box(code, layout))
        space = Space(low, high, whole if integers else None)
        point[j] = tracer.compute(space.spread, code.state("draws", torch.float64)[j])
    return code.finish()


def _box(code: Code, layout: Layout) -> tuple[Row, Row, Row]:
    low, high = (row_of(code.state(name, layout.dtype), layout.dim) for name in ("low", "high"))
    whole = code.state("whole", torch.int64)
    return low, high, Row(lambda j: whole[j].differs(0), layout.dim)


class _Move(NamedTuple):
    """All that the code of a move depends on."""

    variant: Variant
    redirect: bool
    draws: int
    layout: Layout
    integers: bool
    free: int  # how many variables can move, or 0 if all can


def proposing(options: SearchOptions, redirect: bool) -> Piece:
    """(run, bees, first bee): makes each bee's candidate, from its `source` and its `draws`."""
    space, variant = options.space, options.variant
    integers, free = space.whole is not None, 0 if space.free is None else len(space.free)
    move = _Move(variant, redirect, options.needs.draws, Layout.of(options), integers, free)
    # A user's move may read something that has changed since the last search.
    write = _remembered_move if is_built_in(variant) else _write_move
    return traced(f"the algorithm {variant}", lambda: write(move), pure=is_built_in(variant))


def _write_move(move: _Move) -> Piece:
    layout, step = move.layout, Step(move.layout)
    code, slot_size = step.code, layout.bees + layout.bees % 2
    numbers = code.state("draws", torch.float64).from_(code.arguments[2] * (move.draws * slot_size))
    tracer = Tracer(code, layout.lanes, (2, layout.bees))
    low, high, whole = _box(code, layout)
    free = row_of(code.state("free", torch.int64), move.free)
    space = Space(
        tracer.example_row(low, layout.dtype, ()),
        tracer.example_row(high, layout.dtype, ()),
        tracer.example_row(whole, torch.bool, ()) if move.integers else None,
        tracer.example_row(free, torch.int64, ()) if move.free else None,
    )
    hive = _example_hive(step, tracer)
    with code.across(code.arguments[1], layout.lanes) as bee:
        draws = [tracer.example(numbers[bee + slot * slot_size]) for slot in range(move.draws)]
        candidates = tracer.run(
            steps.propose,
            *(hive, step.source[bee], tuple(draws), space),
            variant=move.variant,
            redirect=move.redirect,
            make_bees=functools.partial(_TracedBees, step, tracer),
        )
        source, coordinate, value, strategy = map(tracer.value, candidates)
        step.source[bee] = code.checked(source.to(torch.int64), layout.sources)
        step.coordinate[bee] = code.checked(coordinate, layout.dim)
        step.value[bee] = value
        strategies = step.of_run("strategy", torch.int64, layout.padded_bees)
        strategies[bee] = code.checked(strategy.to(torch.int64), SCOUT_STRATEGY + 1)
    return code.finish()


_remembered_move = functools.lru_cache(maxsize=256)(_write_move)


def _example_hive(step: Step, tracer: Tracer) -> Hive:
    """With what `Bees` reads directly. `_TracedBees` has its own way to the rest."""
    sources, dim, _, dtype = step.layout

    def counters(name: str) -> Tensor:
        memory = step.of_run(f"hive.{name}", torch.int64, sources)
        return tracer.example_row(row_of(memory, sources), torch.int64, (2,))

    return Hive(**dict.fromkeys(Hive._fields))._replace(  # type: ignore[arg-type]
        x=torch.empty((), dtype=dtype, device="cpu").expand(2, sources, dim),
        leader=tracer.example(step.of_run("hive.leader", torch.int64, 1)[0], (2, 1)),
        failures=counters("failures"),
        total_failures=counters("total_failures"),
        last_strategy=counters("last_strategy"),
    )


class _TracedBees(Bees):
    """Reads the population from memory. Partners, draws and `choose` are traced as they are."""

    def __init__(
        self,
        step: Step,
        tracer: Tracer,
        hive: Hive,
        source: Tensor,
        coordinate: Tensor,
        draws: Iterator[Tensor],
    ) -> None:
        super().__init__(hive, source, coordinate, draws)
        self._step, self._tracer, self._code = step, tracer, step.code
        self._dtype, self._lanes = step.layout.dtype, step.layout.lanes

    def x(self, source: Tensor) -> Tensor:
        return self._tracer.example(self._column().at(self._checked(source)))

    def mean(self) -> Tensor:
        total = self._tracer.fold(self._column(), rows.SUM, self._dtype)
        return self._tracer.example(total / self.sources)

    def successes(self, strategy: int) -> Tensor:
        tally = self._step.of_run("hive.tally", torch.float64, TALLY_SIZE)
        return self._tracer.example(tally[range(TALLY_SIZE)[2 * strategy + 1]], (2, 1))

    def distances(self) -> Tensor:
        code, x, dim = self._code, self._step.x, self._dim
        start = self._checked(self.source) * dim
        own = Vectors(code, dim, self._lanes, self._dtype).filled(Row(lambda j: x[start + j], dim))

        def distance(other: Value) -> Value:
            total = Variable(code.literal(0.0, self._dtype).spread(self._lanes))
            with code.loop(dim) as j:
                gap = own.at(j) - x[other * dim + j]
                total.set(total.get() + gap * gap)
            return total.get().intrinsic("sqrt")

        found = Vectors(code, self.sources, self._lanes, self._dtype)
        return self._tracer.example_row(found.filled(Row(distance, self.sources)), self._dtype)

    def best_among(self, allowed: Tensor) -> Tensor:
        code, marked = self._code, self._tracer.row(allowed)
        values, violations = (
            self._step.of_run(f"hive.scores.{name}", self._dtype, self.sources)
            for name in ("value", "violation")
        )
        worst = code.literal(math.inf, self._dtype).spread(self._lanes)
        least_value, least_violation = Variable(worst), Variable(worst)
        found = Variable(code.index(0).spread(self._lanes))
        with code.loop(self.sources) as other:
            value = marked.at(other).where(values[other], math.inf)
            violation = marked.at(other).where(violations[other], math.inf)
            by_value = violation.equals(least_violation.get()) & (value < least_value.get())
            better = (violation < least_violation.get()) | by_value
            for variable, new in (
                (least_value, value),
                (least_violation, violation),
                (found, other),
            ):
                variable.set(better.where(new, variable.get()))
        best = found.get()
        return self._tracer.example(marked.at(best).where(best, self._tracer.value(self.source)))

    def _column(self) -> Row:
        """Coordinate j of every source."""
        j = self._code.checked(self._tracer.value(self.coordinate), self._dim)
        return Row(lambda source: self._step.x[source * self._dim + j], self.sources)

    def _checked(self, source: Tensor | int) -> Value:
        index = self._tracer.value(source) if isinstance(source, Tensor) else source
        return self._code.checked(self._code.index(index).to(torch.int64), self.sources)
