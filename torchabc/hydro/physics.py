"""The cascade model. Tensors are [periods, rows, points]; every solver and report uses this."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchabc.hydro.case import HM3_PER_M3S_DAY, Plant, PlantData

# An optimum lies on its limits, and misses them by rounding errors.
TOLERANCE = 1e-6
# Solvers allow less, so that what they call feasible is still so when it is simulated afresh.
SOLVER_TOLERANCE = 1e-7
MM_PER_M = 1000

Item = TypeVar("Item")
ByPlant = Sequence[Item] | Mapping[int, Item]  # by the place in the river
Edges = tuple[Tensor, Tensor]  # the levels at the start and at the end of a period


class Passage(NamedTuple):
    """The water at one plant."""

    level_start: Tensor
    level_end: Tensor
    outflow: Tensor
    downstream_level: Tensor | None  # the next plant's mean level, where it backs water up


class Output(NamedTuple):
    head: Tensor
    usable_flow: Tensor
    uncapped_power: Tensor
    power: Tensor
    energy: Tensor


def total_inflow(plant: Plant, outflows: ByPlant[Tensor]) -> Tensor:
    return sum((outflows[upstream] for upstream in plant.upstream), plant.data.inflow)


def outflow(data: PlantData, inflow: Tensor, storage_change: Tensor) -> Tensor:
    """It may be negative: clipping it would invent water."""
    return inflow - data.loss - storage_change / (HM3_PER_M3S_DAY * data.days)


def route(river: Sequence[Plant], storage_changes: Sequence[Tensor]) -> list[Tensor]:
    outflows: list[Tensor] = []
    for plant, change in zip(river, storage_changes, strict=True):
        outflows.append(outflow(plant.data, total_inflow(plant, outflows), change))
    return outflows


def passage(plant: Plant, edges: Edges, outflow: Tensor, levels: ByPlant[Edges]) -> Passage:
    below = None
    if plant.data.backwater is not None and plant.downstream is not None:
        start, end = levels[plant.downstream]
        below = (start + end) * 0.5
    return Passage(*edges, outflow, below)


def passages(
    river: Sequence[Plant], levels: Sequence[Edges], outflows: Sequence[Tensor]
) -> list[Passage]:
    return [passage(*each, levels) for each in zip(river, levels, outflows, strict=True)]


def generate(data: PlantData, water: Passage) -> Output:
    tailwater = data.tailwater_curve.held(water.outflow)
    head = (water.level_start + water.level_end) * 0.5 - tailwater - data.head_loss
    if data.backwater is not None and water.downstream_level is not None:
        reference_level, factor = data.backwater
        head = head - factor * (water.downstream_level - reference_level)
    head = head.relu()
    usable = water.outflow
    if data.turbine_max is not None:
        usable = usable.minimum(data.turbine_max)
    power = uncapped = data.coefficient / 1000 * usable * head
    if data.power_max is not None:
        power = power.minimum(data.power_max)
    if data.power_max_curve is not None:
        power = power.minimum(data.power_max_curve.held(head))
    if data.price is not None:  # at a loss, it generates only what it must
        owed = power.clamp_max(0) if data.power_min is None else power.minimum(data.power_min)
        power = torch.where(data.price < 0, owed, power)
    return Output(head, usable, uncapped, power, power * (24 * data.days / 1000))


def turbine_flow(output: Output) -> Tensor:
    """The flow that the power takes; the rest is spilled."""
    capped = output.power < output.uncapped_power
    flow = output.usable_flow * torch.where(capped, output.power / output.uncapped_power, 1)
    return torch.where(output.head > 0, flow, flow.clamp_max(0))


def gain(data: PlantData, energy: Tensor) -> Tensor:
    """What is maximised: GWh, or revenue at a price for each MWh."""
    return energy if data.price is None else energy * (1000 * data.price)


def water_worth(data: PlantData, water: Passage) -> Tensor:
    """The value of what a period adds to the reservoir. All periods give that of the whole plan."""
    if data.water_value is None:
        return torch.zeros_like(water.level_end)
    storage_at = data.storage_curve.extended
    return data.water_value * (storage_at(water.level_end) - storage_at(water.level_start))


def operating_excesses(data: PlantData, water: Passage, power: Tensor) -> dict[str, Tensor]:
    """By how much each limit on flow, output and level change is broken, in m³/s, MW and mm."""
    excesses = {"outflow_min": data.outflow_min - water.outflow}
    if data.outflow_max is not None:
        excesses["outflow_max"] = water.outflow - data.outflow_max
    if data.power_min is not None:
        excesses["power_min"] = data.power_min - power
    if data.drawdown_max is not None:
        fall = water.level_start - water.level_end
        excesses["drawdown_max"] = (fall - data.drawdown_max * data.days) * MM_PER_M
    if data.rise_max is not None:
        rise = water.level_end - water.level_start
        excesses["rise_max"] = (rise - data.rise_max * data.days) * MM_PER_M
    return excesses


def level_excesses(data: PlantData, level: Tensor) -> dict[str, Tensor]:
    """The same for the limits on end levels, which solvers keep by construction."""
    excesses = {
        "level_min": (data.level_min - level) * MM_PER_M,
        "level_max": (level - data.level_max) * MM_PER_M,
    }
    if data.level_end is not None:
        excesses["level_end"] = torch.zeros_like(level)
        excesses["level_end"][-1] = (level[-1] - data.level_end).abs() * MM_PER_M
    return excesses


def counted(excesses: dict[str, Tensor], tolerance: float) -> Tensor:
    first, *others = (torch.where(each > tolerance, each, 0) for each in excesses.values())
    return sum(others, first)


def gain_and_violation(data: PlantData, water: Passage) -> tuple[Tensor, Tensor]:
    """A solver's view of each period."""
    output = generate(data, water)
    excesses = operating_excesses(data, water, output.power)
    worth = gain(data, output.energy)
    if data.water_value is not None:
        worth = worth + water_worth(data, water)
    return worth, counted(excesses, SOLVER_TOLERANCE)


def rounded(violation: Tensor) -> Tensor:
    """Without this, the search on an infeasible case chases noise and loses energy."""
    return (violation * (1 / TOLERANCE)).round() / (1 / TOLERANCE)
