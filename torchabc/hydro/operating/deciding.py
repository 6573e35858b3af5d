"""One reservoir in one period: from what its rule wishes to what the limits let it do.

A rule cannot weigh what missing a soft limit would cost, so it keeps those as it keeps hard ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Plant, PlantData
from torchabc.hydro.model.curve import Curve

# Heads and evaporation are estimated before the level is known, so their limits get some room.
POWER_MARGIN, FLOW_MARGIN, _CAPACITY_MARGIN = 1.002, 1e-3, 0.999
_REFINEMENTS, _SECANT_STEPS = 3, 6
_LEAST_HEAD = 1e-3


class Moment(NamedTuple):
    """One plant in one period."""

    data: PlantData
    volume: Tensor  # the hm³ of 1 m³/s
    low: Tensor  # the levels from which the later limits can still be reached, and their storages
    high: Tensor
    least: Tensor
    most: Tensor
    level_at: Curve
    below: Tensor | None  # the highest that the next plant can back the water up
    roof: Tensor | None  # the most storage but for the end level, if it has one


class Water(NamedTuple):
    level: Tensor
    storage: Tensor
    outflow: Tensor | None


class Wish(NamedTuple):
    """What the rule asks of one reservoir in one period."""

    storage: Tensor
    band: physics.Edges  # of the usual release; it overrides the storage
    correction: Tensor | None  # of the release after that
    need: Tensor  # the least release, which overrides them all
    usable: Tensor | None
    cap: Tensor | None  # the most release that the points below allow

    def pushed(self, where: Tensor, storage: Tensor) -> "Wish":
        """For firm power: in places a lower storage, and any release that the plant can use."""
        least, most = self.band
        widest = math.inf if self.usable is None else most.maximum(self.usable)
        return self._replace(
            storage=torch.where(where, storage, self.storage),
            band=(least, torch.where(where, widest, most)),
            # That storage has it in already.
            correction=None if self.correction is None else torch.where(where, 0, self.correction),
        )


def _reachable(data: PlantData) -> tuple[list[Tensor], list[Tensor]]:
    """Each period's lowest and highest level from which the later limits can be met."""
    lows, highs = (list(limit.unbind()) for limit in data.level_range())
    rise, fall = data.allowance("rise_max"), data.allowance("drawdown_max")
    for period in reversed(range(1, len(lows))):
        low, high = lows[period - 1], highs[period - 1]
        if rise is not None:
            lows[period - 1] = (lows[period] - rise[period]).clamp(low, high)
        if fall is not None:
            highs[period - 1] = (highs[period] + fall[period]).clamp(lows[period - 1], high)
    return lows, highs


def by_period(river: list[Plant], plant: Plant) -> list[Moment]:
    data, found, level_at = plant.data, [], plant.data.storage_curve.inverse()
    _, roofs = _reachable(data._replace(level_end=None))
    for period, ends in enumerate(zip(*_reachable(data), strict=True)):
        now = data.mapped(lambda each, at=period: each[at] if each.ndim == 3 else each)  # type: ignore[misc]
        below = None if plant.downstream is None else river[plant.downstream].data.level_max[period]
        least, most = map(data.storage_curve.extended, ends)
        roof = None if data.level_end is None else data.storage_curve.extended(roofs[period])
        found.append(
            Moment(now, HM3_PER_M3S_DAY * now.days, *ends, least, most, level_at, below, roof)
        )
    return found


def _head(now: Moment, edges: physics.Edges, flow: Tensor) -> Tensor:
    water = physics.Passage(*edges, flow, now.below, flow, flow)
    return physics.head_of(now.data, water).clamp_min(_LEAST_HEAD)


def _flow_for(now: Moment, power: Tensor, head: Tensor) -> Tensor:
    """As `physics.flow_for`, but with the rounding on which a seed's rule depends."""
    if not now.data.by_levels:
        return physics.flow_for(now.data, power, head)
    return power / physics.power_of(now.data, torch.ones_like(power), head)


def _firm_flow(now: Moment, edges: physics.Edges, flow: Tensor) -> Tensor:
    flow = _flow_for(now, now.data.limits["power_min"] * POWER_MARGIN, _head(now, edges, flow))
    return flow if (most := physics.most_turbine_flow(now.data)) is None else flow.minimum(most)


def least_outflow(now: Moment, water: Water) -> Tensor:
    data = now.data
    flow = -data.limits["pump_max"] if data.pumps else data.limits["outflow_min"]
    if data.pumps and "demand" in data.limits:  # which gets nothing while it pumps
        flow = flow * (data.limits["demand"] == 0)
    flow = flow + FLOW_MARGIN * (data.evaporation is not None)
    for _ in range(_REFINEMENTS if "power_min" in data.limits else 0):
        flow = flow.maximum(_firm_flow(now, (water.level, water.level), flow))
    return flow


def usable_flow(now: Moment, water: Water) -> Tensor | None:
    """Above it, water would spill."""
    data, usable = now.data, physics.most_turbine_flow(now.data)
    if "power_max" in data.limits or data.power_max_curve is not None:
        guess = data.limits.get("outflow_min", 0 * data.days) if usable is None else usable
        head = _head(now, (water.level, water.level), guess)
        for capacity in physics.capacities(data, head).values():
            flow = _flow_for(now, capacity, head)
            usable = flow if usable is None else usable.minimum(flow)
    return usable


def usual_release(data: PlantData, usable: Tensor | None, shares: physics.Edges) -> physics.Edges:
    """The band within which a release is left as the rule wants it."""
    least, most = torch.zeros_like(data.days), torch.full_like(data.days, math.inf)
    if usable is not None:
        least, most = shares[0] * usable, shares[1] * usable
    lowest = -data.limits["pump_max"] if data.pumps else 0
    if data.pumps:
        least = least + (1 - shares[0]) * lowest
    if data.price is None:
        return least, most
    return torch.where(data.price < 0, lowest, least), torch.where(data.price < 0, lowest, most)


def storage_range(now: Moment, water: Water) -> physics.Edges:
    data, least, most = now.data, now.least, now.most
    if (fall := data.allowance("drawdown_max")) is not None:
        least = data.storage_curve.extended(water.level - fall).clamp(now.least, now.most)
    if (rise := data.allowance("rise_max")) is not None:
        most = data.storage_curve.extended(water.level + rise).clamp(now.least, now.most)
    return least, most


def decide(
    now: Moment, before: Water, inflow: Tensor, wish: Wish, allowed: physics.Edges
) -> tuple[Tensor, Tensor]:
    """The storage and the level at the period's end. Each limit overrides those before it."""
    data, level, least, most = now.data, before.level, wish.need, wish.cap
    margin, demand = FLOW_MARGIN * (data.evaporation is not None), data.limits.get("demand")
    if (own := data.limits.get("outflow_max")) is not None:
        most = own - margin if most is None else most.minimum(own - margin)
    estimated = data.evaporation is not None or "power_min" in data.limits
    for number in range(1 + _REFINEMENTS * estimated):
        edges = before.level, level
        if number and "power_min" in data.limits:
            least = least.maximum(_firm_flow(now, edges, least))
        # The outflow that would leave the storage as it is, and the most that can be stored.
        passing = storable = inflow - physics.loss(data, edges)
        passing = passing if demand is None else passing - demand
        storable = storable + data.limits["pump_max"] if data.pumps else storable
        release = passing + (before.storage - wish.storage) / now.volume
        release = release.minimum(wish.band[1]).maximum(wish.band[0])
        release = (release if wish.correction is None else release + wish.correction).maximum(least)
        release = release if most is None else release.minimum(most)
        if before.outflow is not None and (ramp := data.allowance("ramp_max")) is not None:
            change = (ramp - margin).relu()
            release = release.clamp(before.outflow - change, before.outflow + change)
        storage = (before.storage + (passing - release) * now.volume).clamp(*allowed)
        if most is not None and now.roof is not None:  # no flood is ordered to meet the end level
            _, roof = storage_range(now._replace(most=now.roof), before)
            held = before.storage + (passing - release.maximum(most)) * now.volume
            storage = storage.maximum(held.minimum(roof))
        # A level limit gives way before water would have to run uphill, or through the dam.
        storage = storage.minimum(before.storage + storable * now.volume)
        if data.outflow_max_curve is not None:
            storage = storage.maximum(_at_capacity(now, before, passing, data.outflow_max_curve))
        level = now.level_at.extended(storage)
    return storage, level


def _at_capacity(now: Moment, before: Water, passing: Tensor, capacity: Curve) -> Tensor:
    """The storage after releasing all that can be, which depends on that storage."""

    def excess(storage: Tensor) -> Tensor:
        most = capacity.held((before.level + now.level_at.extended(storage)) * 0.5)
        return before.storage - storage + (passing - _CAPACITY_MARGIN * most) * now.volume

    earlier, over = before.storage, excess(before.storage)
    storage = earlier + over
    for _ in range(_SECANT_STEPS):
        still = excess(storage)
        differs = (over - still).abs() > 1e-9
        step = torch.where(
            differs, still * (storage - earlier) / torch.where(differs, over - still, 1), 0
        )
        earlier, over, storage = storage, still, storage + step
    return storage
