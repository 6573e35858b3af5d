"""Follows a rule through the periods. Tensors are [scenarios, rules], or [periods, ...] of such.

A period's decision reads that period's inflows and price, and never a later one's. Limits are taken
to be known in advance.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Case, Plant, PlantData
from torchabc.hydro.operating import signals
from torchabc.hydro.operating.deciding import (
    FLOW_MARGIN,
    POWER_MARGIN,
    Moment,
    Water,
    Wish,
    by_period,
    decide,
    least_outflow,
    storage_range,
    usable_flow,
    usual_release,
)
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.operating.signals import Network

_FIRM_ROUNDS, _FIRST_PUSH = 4, 0.01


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
        self._stores = {n for n, plant in enumerate(river) if plant.data.has_storage}
        self._stores.update(rule.reservoirs)
        # For each plant and period, the shares of the outflows that arrive at the next plant.
        self._routes = [_route(plant.data) for plant in river]
        river = [
            plant._replace(data=plant.data.mapped(lambda each: each.to(device))) for plant in river
        ]
        self.river, self._ranges = river, [plant.storage_hm3 for plant in rule.plants]
        self._wetness = signals.wetness(river, rule, first)
        self._price_signals = {n: signals.price_signal(river, rule, n) for n in self._stores}
        if matrices is None and rule.network is not None:
            matrices = list(map(self._wetness.new_tensor, rule.network))
        self._network = None if matrices is None else Network(river, rule, matrices, first)
        self._periods = list(zip(*(by_period(river, plant) for plant in river), strict=True))

    def follow(self, weights: dict[int, Weights], periods: int | None = None) -> list[Tensor]:
        """Each plant's levels at the edges of the first `periods`."""
        state = []
        for plant in self.river:
            level = plant.data.level_start.view(-1, 1)
            state.append(
                Water(level, plant.data.storage_curve.extended(level), plant.data.outflow_before)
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
        plants: Sequence[Moment],
        states: list[list[Water]],
        weights: dict[int, Weights],
    ) -> list[Water]:
        state = states[-1]
        shares = {place: self._share(place, state[place].storage) for place in weights}
        more = self._network.corrections(period, shares) if self._network else {}
        ranges = list(map(storage_range, plants, state))
        needs = self._needs(plants, state, ranges)
        caps = self._caps(plants, needs)
        wanted = {}
        for place, each in weights.items():
            usable, band = usable_flow(plants[place], state[place]), (each.least, each.most)
            wanted[place] = Wish(
                self._wanted(place, period, shares[place], each),
                usual_release(plants[place].data, usable, (band[0][period], band[1][period])),
                more.get(place),
                needs[place],
                usable,
                caps.get(place),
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

        def released(wanted: dict[int, Wish]) -> tuple[list[Water], list[physics.Passage]]:
            storages = []

            def choose(place: int, inflow: Tensor) -> physics.Storing:
                now, before = plants[place], state[place]
                storage, level = now.least, now.low
                if place in wanted:
                    storage, level = decide(now, before, inflow, wanted[place], ranges[place])
                storages.append(storage)
                return physics.Storing((before.level, level), (before.storage, storage))

            waters = physics.walk(river, choose, remember)
            pairs = zip(waters, storages, strict=True)
            return [Water(w.level_end, storage, w.outflow) for w, storage in pairs], waters

        found, waters = released(wanted)
        if (firm := plants[0].data.firm_power) is None or not wanted:
            return found
        # All reservoirs give up the same share of what they could, found by the secant method.
        kept = {place: found[place].storage for place in wanted}
        lacking = firm * POWER_MARGIN - _available_power(river, waters)
        earlier, push = torch.zeros_like(lacking), _FIRST_PUSH * (lacking > 0).to(lacking)
        for number in range(_FIRM_ROUNDS):
            lower = {p: kept[p] - push * (kept[p] - ranges[p][0]).relu() for p in wanted}
            found, waters = released(
                {p: wish.pushed(push > 0, lower[p]) for p, wish in wanted.items()}
            )
            if number + 1 < _FIRM_ROUNDS:
                still = firm * POWER_MARGIN - _available_power(river, waters)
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
            + weights.price[period] * self._price_signals[place][period]
        )

    def _needs(
        self, plants: Sequence[Moment], state: list[Water], ranges: list[physics.Edges]
    ) -> list[Tensor]:
        """Each plant's least outflow: its own, and what those below it cannot supply themselves."""
        own = list(map(least_outflow, plants, state))
        needs = list(own)
        for place in reversed(range(len(plants))):
            data, (level, storage, _) = plants[place].data, state[place]
            supply = physics.leaving(data, data.inflow, ranges[place][0] - storage, (level, level))
            supply = supply - data.limits["demand"] if "demand" in data.limits else supply
            upstream = self.river[place].upstream
            for above in upstream:
                others = sum(own[other] for other in upstream if other != above)
                needs[above] = own[above].maximum(needs[place] - supply - others + FLOW_MARGIN)
        return needs

    def _caps(self, plants: Sequence[Moment], needs: list[Tensor]) -> dict[int, Tensor]:
        """The most outflows that the points below allow, down to the next reservoir."""
        caps = dict[int, Tensor]()
        for place in sorted(set(range(len(plants))) - self._stores, reverse=True):
            data, most = plants[place].data, caps.get(place)
            if not data.generates and (own := data.limits.get("outflow_max")) is not None:
                most = own if most is None else most.minimum(own)
            if most is None:
                continue
            room = most + data.limits.get("demand", 0) + data.loss - data.inflow - FLOW_MARGIN
            for above in (upstream := self.river[place].upstream):
                others = sum(needs[other] for other in upstream if other != above)
                caps[above] = (room - others).maximum(needs[above])
        return caps


def _available_power(river: list[Plant], waters: list[physics.Passage]) -> Tensor:
    outputs = map(physics.generate, (plant.data for plant in river), waters)
    return functools.reduce(torch.add, (output.available_power for output in outputs))


def _route(data: PlantData) -> list[list[tuple[int, float]]]:
    if data.travel is None:
        return [[]] * len(data.days)
    pairs = zip(data.travel.source.T.tolist(), data.travel.share.T.tolist(), strict=True)
    return [list(zip(sources, shares, strict=True)) for sources, shares in pairs]


def levels_by(rule: Rule, case: Case) -> Tensor:
    """The end levels [scenarios, plants in river order, periods]."""
    rows = len(case.scenarios)
    levels = Policy(case.river_for(range(rows)), rule).follow(weights_of(rule))
    return torch.stack([level[1:, :, 0].expand(-1, rows).T for level in levels], dim=1)
