"""A cascade in the fused loop: the order of `Cascade.waters`, around the traced physics.

One evaluation is a long chain through the periods, so the periods are the outer loop and the bees
the inner one. Each plant has pieces of its own, and plants of a like kind share their machine code.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.fused import rows
from torchabc.fused.code import Memory, Piece
from torchabc.fused.rows import Row
from torchabc.fused.step import MOST_LANES, Layout, Scorer, Step
from torchabc.fused.tracing import Tracer
from torchabc.fused.values import Value
from torchabc.hydro import physics
from torchabc.hydro.cascade import Cascade, breach_of, final_scores, level_between
from torchabc.hydro.case import Plant
from torchabc.hydro.corridor import Corridor, Period, Reach, supplied
from torchabc.hydro.travel import Travel

_TOTALS, _POWERS = ("gain", "breach"), ("power", "available_power")


def fuse_cascade(cascade: Cascade, layout: Layout) -> Scorer:
    places = range(len(cascade.river))
    waters = [_PlantCode(cascade, place, layout).water() for place in places]
    totals = [_PlantCode(cascade, place, layout).totals() for place in places]
    return Scorer([*waters, *totals, _PlantCode(cascade, 0, layout).scores()])


class _Grid(NamedTuple):
    """Working memory with a number for each period and bee."""

    memory: Memory
    bees: int

    def at(self, period: Value | int) -> Memory:
        return self.memory.from_(self.memory.code.index(period) * self.bees)

    def column(self, bee: Value, periods: int) -> Row:
        return Row(lambda period: self.at(period)[bee], periods)


class _PlantCode:
    """Writes one piece for one plant."""

    def __init__(self, cascade: Cascade, place: int, layout: Layout) -> None:
        self._cascade, self._place, self._layout = cascade, place, layout
        self._plant = cascade.river[place]
        self._periods = len(self._plant.data.days)
        self._step = Step(layout)
        # Several registers at once give the processor work while one of them waits for its chain.
        self._lanes = 1 if layout.bees == 1 else MOST_LANES
        self._code, self._tracer = self._step.code, Tracer(self._step.code, self._lanes)
        self._code.without_nan = True  # a case's numbers are finite, and so are the positions

    def water(self) -> Piece:
        """The plant's levels at the periods' edges, its outflows, and what arrives of them."""
        corridor, data, tracer = (
            self._cascade.corridors[self._place],
            self._plant.data,
            self._tracer,
        )
        levels, storages = self._grid("level", self._place), self._grid("storage")
        outflows = self._grid("outflow", self._place)
        start = data.level_start, data.storage_curve.extended(data.level_start)
        with self._each_bee() as bee:
            levels.at(0)[bee], storages.at(0)[bee] = map(tracer.value, start)
        if corridor is not None and corridor.fixed_reaches is None:
            self._backward_pass(corridor)
        with self._code.loop(self._periods) as period, self._each_bee() as bee:
            plant, before = self._plant_in(period), storages.at(period)[bee]
            inflow, position = self._inflow(plant, period, bee), self._position(period, bee)
            if corridor is None:
                limits = [self._series(edge, period) for edge in self._cascade.ranges[self._place]]
                level = tracer.run(level_between, *limits, position)
                storage = tracer.run(data.storage_curve.extended, level)
            else:
                storage, level = tracer.run(
                    corridor.forward,
                    *(before, levels.at(period)[bee], position, self._reach(corridor, period, bee)),
                    *self._surroundings(corridor, plant, inflow, period),
                )
            levels.at(period + 1)[bee] = tracer.value(level)
            storages.at(period + 1)[bee] = after = tracer.value(storage)
            outflows.at(period + 1)[bee] = tracer.compute(
                physics.outflow,
                plant.data,
                inflow,
                after - before,
                self._edges(self._place, period, bee),
            )
        with self._each_bee() as bee:  # as `physics.since_before`
            first = data.outflow_before
            outflows.at(0)[bee] = outflows.at(1)[bee] if first is None else tracer.value(first)
        if data.travel is not None:
            self._write_arrivals(data.travel)
        return self._code.finish()

    def _write_arrivals(self, travel: Travel) -> None:
        code, example = self._code, self._tracer.example
        outflows, arrivals = (self._grid(name, self._place) for name in ("outflow", "arrival"))
        with code.loop(self._periods) as period, self._each_bee() as bee:
            terms = [
                (code.constant(share)[period], outflows.at(code.constant(source)[period])[bee])
                for source, share in zip(travel.source, travel.share, strict=True)
            ]
            pairs = [(example(share), example(flow)) for share, flow in terms]
            arrivals.at(period)[bee] = self._tracer.compute(physics.mixed, pairs)

    def totals(self) -> Piece:
        """Adds the plant's gain and breach, and any powers, to those of the earlier plants."""
        tracer = self._tracer
        with self._code.loop(self._periods) as period, self._each_bee() as bee:
            plant = self._plant_in(period)
            account = tracer.run(physics.account, plant.data, self._passage(plant, period, bee))
            self._note(account.gain, account.violation, period, bee)
            for name in _POWERS if plant.data.firm_power is not None else ():
                so_far, own = self._grid(name).at(period), tracer.value(getattr(account, name))
                so_far[bee] = so_far[bee] + own if self._place else own
        self._add_up(first=not self._place)
        return self._code.finish()

    def scores(self) -> Piece:
        """After all plants: the cascade's firm power, and then the scores."""
        tracer = self._tracer
        if self._plant.data.firm_power is not None:
            with self._code.loop(self._periods) as period, self._each_bee() as bee:
                powers = [self._grid(name).at(period)[bee] for name in _POWERS]
                found = tracer.run(physics.firm_account, self._plant_in(period).data, *powers)
                self._note(*found, period, bee)
            self._add_up(first=False)
        with self._each_bee() as bee:
            totals = [self._total(name)[bee] for name in _TOTALS]
            value, violation = tracer.run(final_scores, *totals, self._cascade.penalty)
            self._step.score[bee] = tracer.value(value)
            if violation is not None:
                self._step.excess[bee] = self._step.excess[bee] + tracer.value(violation)
        return self._code.finish()

    def _passage(self, plant: Plant, period: Value, bee: Value) -> physics.Passage:
        places = (place for place in (self._place, plant.downstream) if place is not None)
        edges = {place: self._edges(place, period, bee) for place in places}
        outflows = self._grid("outflow", self._place)
        outflow, earlier = (self._tracer.example(outflows.at(n)[bee]) for n in (period + 1, period))
        below = self._tracer.run(physics.downstream_level, plant, edges)
        arrival = self._arrival(self._place, period, bee)
        return physics.Passage(*edges[self._place], outflow, below, earlier, arrival)

    def _note(self, gain: Tensor, violation: Tensor, period: Value, bee: Value) -> None:
        breach = self._tracer.run(breach_of, violation, self._cascade.penalty is not None)
        for name, tensor in zip(_TOTALS, (gain, breach), strict=True):
            self._grid(name).at(period)[bee] = self._tracer.value(tensor)

    def _add_up(self, first: bool) -> None:
        """What `_note` has written, over the periods."""
        for name in _TOTALS:
            with self._each_bee() as bee:
                column, so_far = self._grid(name).column(bee, self._periods), self._total(name)
                total = self._tracer.fold(column, rows.SUM, torch.float64)
                so_far[bee] = total if first else so_far[bee] + total

    def _total(self, name: str) -> Memory:
        return self._code.scratch(self._layout.padded_bees, torch.float64, f"total {name}")

    def _backward_pass(self, corridor: Corridor) -> None:
        tracer, last = self._tracer, self._code.index(self._periods - 1)
        grids = [self._grid(field) for field in Reach._fields]
        with self._each_bee() as bee:
            for grid, edge in zip(grids, self._period(corridor, last).last_reach(), strict=True):
                grid.at(last)[bee] = tracer.value(edge)
        if self._periods == 1:
            return
        with self._code.loop(last) as back, self._each_bee() as bee:
            period = last - back
            plant, reach = self._plant_in(period), self._reach(corridor, period, bee)
            given = self._surroundings(corridor, plant, self._inflow(plant, period, bee), period)
            for grid, edge in zip(grids, tracer.run(corridor.back, reach, *given), strict=True):
                grid.at(period - 1)[bee] = tracer.value(edge)

    def _surroundings(
        self, corridor: Corridor, plant: Plant, inflow: Tensor, period: Value
    ) -> tuple[object, ...]:
        """The last arguments of both recurrences."""
        supply = self._tracer.run(supplied, plant.data, inflow)
        return supply, self._period(corridor, period), corridor.reservoir

    def _reach(self, corridor: Corridor, period: Value, bee: Value) -> Reach:
        if corridor.fixed_reaches is None:
            edges = (self._grid(field).at(period)[bee] for field in Reach._fields)
            return Reach(*map(self._tracer.example, edges))
        series = map(torch.stack, zip(*corridor.fixed_reaches, strict=True))
        return Reach(*(self._series(each, period) for each in series))

    def _period(self, corridor: Corridor, period: Value) -> Period:
        return Period(*(self._series(limit, period) for limit in corridor.periods))

    def _inflow(self, plant: Plant, period: Value, bee: Value) -> Tensor:
        arrivals = {place: self._arrival(place, period, bee) for place in plant.upstream}
        return self._tracer.run(physics.total_inflow, plant, arrivals)

    def _arrival(self, place: int, period: Value, bee: Value) -> Tensor:
        if self._cascade.river[place].data.travel is None:
            return self._tracer.example(self._grid("outflow", place).at(period + 1)[bee])
        return self._tracer.example(self._grid("arrival", place).at(period)[bee])

    def _edges(self, place: int, period: Value, bee: Value) -> physics.Edges:
        levels, example = self._grid("level", place), self._tracer.example
        return example(levels.at(period)[bee]), example(levels.at(period + 1)[bee])

    def _position(self, period: Value, bee: Value) -> Value:
        """The candidate's variable for this period, or 0 where the level is fixed."""
        free = self._cascade.free
        variables = torch.full((self._periods,), -1, device="cpu")
        for number, place in enumerate(free[self._place], start=sum(map(len, free[: self._place]))):
            variables[place] = number
        j = self._code.constant(variables)[period]
        if not free[self._place]:
            return self._code.literal(0.0, torch.float64)
        return (j >= 0).where(self._step.candidate_at(bee, (j >= 0).where(j, 0)), 0.0)

    def _plant_in(self, period: Value) -> Plant:
        def select(tensor: Tensor) -> Tensor:
            return self._series(tensor, period) if tensor.ndim == 3 else tensor

        return self._plant._replace(data=self._plant.data.mapped(select))

    def _series(self, series: Tensor, period: Value) -> Tensor:
        """This run's entry of a series [periods, rows, 1]."""
        by_run = self._code.constant(series[..., 0].T)
        return self._tracer.example(by_run[self._step.run * self._periods + period])

    def _grid(self, name: str, place: int | None = None) -> _Grid:
        bees, label = self._layout.padded_bees, name if place is None else f"{name} {place}"
        return _Grid(self._code.scratch((self._periods + 1) * bees, torch.float64, label), bees)

    @contextmanager
    def _each_bee(self) -> Iterator[Value]:
        with self._code.across(self._code.arguments[1], self._lanes) as bee:
            yield bee
