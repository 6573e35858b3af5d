"""Follows a rule through the periods. Tensors are [scenarios, rules], or [periods, ...] of such.

A period's decision reads that period's inflows and price, and never a later one's. Limits are taken
to be known in advance.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, Plant, PlantData
from torchabc.hydro.model.curve import Curve
from torchabc.hydro.operating import signals
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.operating.signals import Network

# Heads and evaporation are estimated before the level is known, so their limits get some room.
_POWER_MARGIN, _FLOW_MARGIN = 1.002, 1e-3
_REFINEMENTS, _FIRM_ROUNDS, _FIRST_PUSH = 3, 4, 0.01
_LEAST_HEAD = 1e-3


class Weights(NamedTuple):
    """A `Steering` for several rules at once; all [periods, 1, rules]."""

    target: Tensor
    own: Tensor
    inflow: Tensor
    price: Tensor
    least: Tensor
    most: Tensor


def weights_of(rule: Rule) -> dict[int, Weights]:
    def tensor(value: list[float]) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device="cpu")[..., None, None]

    return {
        place: Weights(*(tensor(getattr(plant.steering, name)) for name in Weights._fields))
        for place, plant in enumerate(rule.plants)
        if plant.steering is not None
    }


class _Plant(NamedTuple):
    """One plant in one period."""

    data: PlantData
    volume: Tensor  # the hm³ of 1 m³/s
    low: Tensor  # the levels from which the later limits can still be reached, and their storages
    high: Tensor
    least: Tensor
    most: Tensor
    level_at: Curve
    below: Tensor | None  # the highest that the next plant can back the water up


class _Water(NamedTuple):
    level: Tensor
    storage: Tensor
    outflow: Tensor | None


class _Wish(NamedTuple):
    """What the rule asks of one reservoir in one period."""

    storage: Tensor
    band: physics.Edges  # of the usual release; it overrides the storage
    correction: Tensor | None  # of the release after that
    need: Tensor  # the least release, which overrides them all
    usable: Tensor | None

    def pushed(self, where: Tensor, storage: Tensor) -> "_Wish":
        """For firm power: in places a lower storage, and any release that the plant can use."""
        least, most = self.band
        widest = math.inf if self.usable is None else most.maximum(self.usable)
        return self._replace(
            storage=torch.where(where, storage, self.storage),
            band=(least, torch.where(where, widest, most)),
            # That storage has it in already.
            correction=None if self.correction is None else torch.where(where, 0, self.correction),
        )


class Policy:
    """For the scenarios of `river`. Of `rule`, it takes all but the steering.

    The river's series start at the rule's period `first`. `matrices` replace the rule's network.
    """

    def __init__(
        self,
        river: list[Plant],
        rule: Rule,
        first: int = 0,
        device: torch.device | str = "cpu",
        matrices: Sequence[Tensor] | None = None,
    ) -> None:
        # For each plant and period, the shares of the outflows that arrive at the next plant.
        self._routes = [_route(plant.data) for plant in river]
        river = [
            plant._replace(data=plant.data.mapped(lambda each: each.to(device))) for plant in river
        ]
        self.river, self._ranges = river, [plant.storage_hm3 for plant in rule.plants]
        self._wetness = signals.wetness(river, rule, first)
        self._price_signal = signals.price_signal(river, rule)
        if matrices is None and rule.network is not None:
            matrices = list(map(self._wetness.new_tensor, rule.network))
        self._network = None if matrices is None else Network(river, rule, matrices, first)
        self._periods = list(zip(*(_by_period(river, plant) for plant in river), strict=True))

    def follow(self, weights: dict[int, Weights], periods: int | None = None) -> list[Tensor]:
        """Each plant's levels at the edges of the first `periods`."""
        state = []
        for plant in self.river:
            level = plant.data.level_start.view(-1, 1)
            state.append(
                _Water(level, plant.data.storage_curve.extended(level), plant.data.outflow_before)
            )
        states = [state]
        for period, plants in enumerate(self._periods[:periods]):
            states.append(self._period(period, plants, states, weights))
        return [
            torch.stack(torch.broadcast_tensors(*(water.level for water in course)))
            for course in zip(*states, strict=True)
        ]

    def _period(
        self,
        period: int,
        plants: Sequence[_Plant],
        states: list[list[_Water]],
        weights: dict[int, Weights],
    ) -> list[_Water]:
        state = states[-1]
        shares = {place: self._share(place, state[place].storage) for place in weights}
        more = self._network.corrections(period, shares) if self._network else {}
        ranges = list(map(_storage_range, plants, state))
        needs = self._needs(plants, state, ranges)
        wanted = {}
        for place, each in weights.items():
            usable, band = _usable_flow(plants[place], state[place]), (each.least, each.most)
            wanted[place] = _Wish(
                self._wanted(place, period, shares[place], each),
                _usual_release(plants[place].data, usable, (band[0][period], band[1][period])),
                more.get(place),
                needs[place],
                usable,
            )

        river = [
            plant._replace(data=now.data) for plant, now in zip(self.river, plants, strict=True)
        ]

        def remember(place: int, outflow: Tensor) -> tuple[Tensor, Tensor]:
            terms = [
                (share, states[n][place].outflow if n <= period else outflow)
                for n, share in self._routes[place][period]
            ]
            return outflow, physics.mixed(terms) if terms else outflow  # type: ignore[arg-type]

        def released(wanted: dict[int, _Wish]) -> tuple[list[_Water], list[physics.Passage]]:
            storages = []

            def choose(place: int, inflow: Tensor) -> physics.Storing:
                now, before = plants[place], state[place]
                storage, level = now.least, now.low
                if place in wanted:
                    storage, level = _decide(now, before, inflow, wanted[place], ranges[place])
                storages.append(storage)
                return physics.Storing((before.level, level), (before.storage, storage))

            waters = physics.walk(river, choose, remember)
            pairs = zip(waters, storages, strict=True)
            return [_Water(w.level_end, storage, w.outflow) for w, storage in pairs], waters

        found, waters = released(wanted)
        if (firm := plants[0].data.firm_power) is None or not wanted:
            return found
        # All reservoirs give up the same share of what they could, found by the secant method.
        kept = {place: found[place].storage for place in wanted}
        lacking = firm * _POWER_MARGIN - _available_power(river, waters)
        earlier, push = torch.zeros_like(lacking), _FIRST_PUSH * (lacking > 0).to(lacking)
        for number in range(_FIRM_ROUNDS):
            lower = {p: kept[p] - push * (kept[p] - ranges[p][0]).relu() for p in wanted}
            found, waters = released(
                {p: wish.pushed(push > 0, lower[p]) for p, wish in wanted.items()}
            )
            if number + 1 < _FIRM_ROUNDS:
                still = firm * _POWER_MARGIN - _available_power(river, waters)
                gained, moved = lacking - still, push - earlier
                helps = gained * moved > 0
                step = torch.where(helps, still * moved / torch.where(helps, gained, 1), 0)
                earlier, push, lacking = push, (push + step).clamp(0, 1), still
        return found

    def _share(self, place: int, storage: Tensor) -> Tensor:
        least, most = self._ranges[place]
        return (storage - least) / (most - least)

    def _wanted(self, place: int, period: int, share: Tensor, weights: Weights) -> Tensor:
        """The rule itself: a reservoir's storage at the period's end, before any limit."""
        least, most = self._ranges[place]
        return least + (most - least) * (
            weights.target[period + 1]
            + weights.own[period] * (share - weights.target[period])
            + weights.inflow[period] * self._wetness[period]
            + weights.price[period] * self._price_signal[period]
        )

    def _needs(
        self, plants: Sequence[_Plant], state: list[_Water], ranges: list[physics.Edges]
    ) -> list[Tensor]:
        """Each plant's least outflow: its own, and what those below it cannot supply themselves."""
        own = list(map(_least_outflow, plants, state))
        needs = list(own)
        for place in reversed(range(len(plants))):
            data, (level, storage, _) = plants[place].data, state[place]
            supply = physics.outflow(data, data.inflow, ranges[place][0] - storage, (level, level))
            upstream = self.river[place].upstream
            for above in upstream:
                others = sum(own[other] for other in upstream if other != above)
                needs[above] = own[above].maximum(needs[place] - supply - others + _FLOW_MARGIN)
        return needs


def _available_power(river: list[Plant], waters: list[physics.Passage]) -> Tensor:
    outputs = map(physics.generate, (plant.data for plant in river), waters)
    return functools.reduce(torch.add, (output.available_power for output in outputs))


def _by_period(river: list[Plant], plant: Plant) -> list[_Plant]:
    data = plant.data
    lows, highs = (list(limit.unbind()) for limit in data.level_range())
    rise, fall = data.allowance("rise_max"), data.allowance("drawdown_max")
    for period in reversed(range(1, len(lows))):
        low, high = lows[period - 1], highs[period - 1]
        if rise is not None:
            lows[period - 1] = (lows[period] - rise[period]).clamp(low, high)
        if fall is not None:
            highs[period - 1] = (highs[period] + fall[period]).clamp(lows[period - 1], high)
    found, level_at = [], data.storage_curve.inverse()
    for period, ends in enumerate(zip(lows, highs, strict=True)):
        now = data.mapped(lambda each, at=period: each[at] if each.ndim == 3 else each)  # type: ignore[misc]
        below = None if plant.downstream is None else river[plant.downstream].data.level_max[period]
        least, most = map(data.storage_curve.extended, ends)
        found.append(_Plant(now, HM3_PER_M3S_DAY * now.days, *ends, least, most, level_at, below))
    return found


def _route(data: PlantData) -> list[list[tuple[int, float]]]:
    if data.travel is None:
        return [[]] * len(data.days)
    pairs = zip(data.travel.source.T.tolist(), data.travel.share.T.tolist(), strict=True)
    return [list(zip(sources, shares, strict=True)) for sources, shares in pairs]


def _head(now: _Plant, edges: physics.Edges, flow: Tensor) -> Tensor:
    water = physics.Passage(*edges, flow, now.below, flow, flow)
    return physics.head_of(now.data, water).clamp_min(_LEAST_HEAD)


def _flow_for(now: _Plant, power: Tensor, head: Tensor) -> Tensor:
    """As `physics.flow_for`, but with the rounding on which a seed's rule depends."""
    return power / physics.power_of(now.data, torch.ones_like(power), head)


def _firm_flow(now: _Plant, edges: physics.Edges, flow: Tensor) -> Tensor:
    limits = now.data.limits
    flow = _flow_for(now, limits["power_min"] * _POWER_MARGIN, _head(now, edges, flow))
    return flow.minimum(limits["turbine_max"]) if "turbine_max" in limits else flow


def _least_outflow(now: _Plant, water: _Water) -> Tensor:
    data = now.data
    flow = data.limits["outflow_min"] + _FLOW_MARGIN * (data.evaporation is not None)
    for _ in range(_REFINEMENTS if "power_min" in data.limits else 0):
        flow = flow.maximum(_firm_flow(now, (water.level, water.level), flow))
    return flow


def _usable_flow(now: _Plant, water: _Water) -> Tensor | None:
    """Above it, water would spill."""
    data, usable = now.data, now.data.limits.get("turbine_max")
    if "power_max" in data.limits or data.power_max_curve is not None:
        guess = data.limits["outflow_min"] if usable is None else usable
        head = _head(now, (water.level, water.level), guess)
        for capacity in physics.capacities(data, head).values():
            flow = _flow_for(now, capacity, head)
            usable = flow if usable is None else usable.minimum(flow)
    return usable


def _usual_release(data: PlantData, usable: Tensor | None, shares: physics.Edges) -> physics.Edges:
    """The band within which a release is left as the rule wants it."""
    least, most = torch.zeros_like(data.days), torch.full_like(data.days, math.inf)
    if usable is not None:
        least, most = shares[0] * usable, shares[1] * usable
    if data.price is None:
        return least, most
    return torch.where(data.price < 0, 0, least), torch.where(data.price < 0, 0, most)


def _storage_range(now: _Plant, water: _Water) -> physics.Edges:
    data, least, most = now.data, now.least, now.most
    if (fall := data.allowance("drawdown_max")) is not None:
        least = data.storage_curve.extended(water.level - fall).clamp(now.least, now.most)
    if (rise := data.allowance("rise_max")) is not None:
        most = data.storage_curve.extended(water.level + rise).clamp(now.least, now.most)
    return least, most


def _decide(
    now: _Plant, before: _Water, inflow: Tensor, wish: _Wish, allowed: physics.Edges
) -> tuple[Tensor, Tensor]:
    """The storage and the level at the period's end. Each limit overrides those before it."""
    data, level, least = now.data, before.level, wish.need
    margin = _FLOW_MARGIN * (data.evaporation is not None)
    estimated = data.evaporation is not None or "power_min" in data.limits
    for number in range(1 + _REFINEMENTS * estimated):
        edges = before.level, level
        if number and "power_min" in data.limits:
            least = least.maximum(_firm_flow(now, edges, least))
        # The outflow that would leave the storage as it is.
        passing = inflow - physics.loss(data, edges)
        release = passing + (before.storage - wish.storage) / now.volume
        release = release.minimum(wish.band[1]).maximum(wish.band[0])
        release = (release if wish.correction is None else release + wish.correction).maximum(least)
        if "outflow_max" in data.limits:
            release = release.minimum(data.limits["outflow_max"] - margin)
        if before.outflow is not None and (ramp := data.allowance("ramp_max")) is not None:
            change = (ramp - margin).relu()
            release = release.clamp(before.outflow - change, before.outflow + change)
        storage = (before.storage + (passing - release) * now.volume).clamp(*allowed)
        # A level limit gives way before water would have to run uphill.
        storage = storage.minimum(before.storage + passing * now.volume)
        level = now.level_at.extended(storage)
    return storage, level


def levels_by(rule: Rule, case: Case) -> Tensor:
    """The end levels [scenarios, plants in river order, periods]."""
    rows = len(case.scenarios)
    levels = Policy(case.river_for(range(rows)), rule).follow(weights_of(rule))
    return torch.stack([level[1:, :, 0].expand(-1, rows).T for level in levels], dim=1)
