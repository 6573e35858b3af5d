"""The cascade model. Tensors are [periods, rows, points]; every solver and report uses this."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.hydro.case import HM3_PER_M3S_DAY, Figures, Plant

# An optimum lies on its limits, and misses them by rounding errors.
TOLERANCE = 1e-6
# Solvers allow less, so that what they call feasible is still so when it is simulated afresh.
SOLVER_TOLERANCE = 1e-7
MM_PER_M = 1000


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


def total_inflow(plant: Plant, outflows: Sequence[Tensor]) -> Tensor:
    return sum((outflows[upstream] for upstream in plant.upstream), plant.figures.inflow)


def outflow(figures: Figures, inflow: Tensor, storage_change: Tensor) -> Tensor:
    """It may be negative: clipping it would invent water."""
    return inflow - figures.loss - storage_change / (HM3_PER_M3S_DAY * figures.days)


def route(river: Sequence[Plant], storage_changes: Sequence[Tensor]) -> list[Tensor]:
    outflows: list[Tensor] = []
    for plant, change in zip(river, storage_changes, strict=True):
        outflows.append(outflow(plant.figures, total_inflow(plant, outflows), change))
    return outflows


def passages(
    river: Sequence[Plant], levels: Sequence[tuple[Tensor, Tensor]], outflows: Sequence[Tensor]
) -> list[Passage]:
    """From each plant's (start, end) levels and outflow."""

    def downstream_level(plant: Plant) -> Tensor | None:
        if plant.figures.backwater is None or plant.downstream is None:
            return None
        start, end = levels[plant.downstream]
        return (start + end) * 0.5

    return [
        Passage(*edges, flow, downstream_level(plant))
        for plant, edges, flow in zip(river, levels, outflows, strict=True)
    ]


def generate(figures: Figures, water: Passage) -> Output:
    tailwater = figures.tailwater_curve.held(water.outflow)
    head = (water.level_start + water.level_end) * 0.5 - tailwater - figures.head_loss
    if figures.backwater is not None and water.downstream_level is not None:
        reference_level, factor = figures.backwater
        head = head - factor * (water.downstream_level - reference_level)
    head = head.relu()
    usable = water.outflow
    if figures.turbine_max is not None:
        usable = usable.minimum(figures.turbine_max)
    power = uncapped = figures.coefficient / 1000 * usable * head
    if figures.power_max is not None:
        power = power.minimum(figures.power_max)
    if figures.power_max_curve is not None:
        power = power.minimum(figures.power_max_curve.held(head))
    return Output(head, usable, uncapped, power, power * (24 * figures.days / 1000))


def turbine_flow(output: Output) -> Tensor:
    """The flow that the power takes; the rest is spilled."""
    capped = output.power < output.uncapped_power
    flow = output.usable_flow * torch.where(capped, output.power / output.uncapped_power, 1)
    return torch.where(output.head > 0, flow, flow.clamp_max(0))


def gain(figures: Figures, energy: Tensor) -> Tensor:
    """What is maximised: GWh, or revenue at a price for each MWh."""
    return energy if figures.price is None else energy * (1000 * figures.price)


def operating_excesses(figures: Figures, water: Passage, power: Tensor) -> dict[str, Tensor]:
    """By how much each limit on flow, output and level change is broken, in m³/s, MW and mm."""
    excesses = {"outflow_min": figures.outflow_min - water.outflow}
    if figures.outflow_max is not None:
        excesses["outflow_max"] = water.outflow - figures.outflow_max
    if figures.power_min is not None:
        excesses["power_min"] = figures.power_min - power
    if figures.drawdown_max is not None:
        fall = water.level_start - water.level_end
        excesses["drawdown_max"] = (fall - figures.drawdown_max * figures.days) * MM_PER_M
    if figures.rise_max is not None:
        rise = water.level_end - water.level_start
        excesses["rise_max"] = (rise - figures.rise_max * figures.days) * MM_PER_M
    return excesses


def level_excesses(figures: Figures, level: Tensor) -> dict[str, Tensor]:
    """The same for the limits on end levels, which solvers keep by construction."""
    excesses = {
        "level_min": (figures.level_min - level) * MM_PER_M,
        "level_max": (level - figures.level_max) * MM_PER_M,
    }
    if figures.level_end is not None:
        excesses["level_end"] = torch.zeros_like(level)
        excesses["level_end"][-1] = (level[-1] - figures.level_end).abs() * MM_PER_M
    return excesses


def counted(excesses: dict[str, Tensor], tolerance: float) -> Tensor:
    first, *others = (torch.where(each > tolerance, each, 0) for each in excesses.values())
    return sum(others, first)


def gain_and_violation(figures: Figures, water: Passage) -> tuple[Tensor, Tensor]:
    """A solver's view of each period."""
    output = generate(figures, water)
    excesses = operating_excesses(figures, water, output.power)
    return gain(figures, output.energy), counted(excesses, SOLVER_TOLERANCE)


def rounded(violation: Tensor) -> Tensor:
    """Without this, the search on an infeasible case chases noise and loses energy."""
    return (violation * (1 / TOLERANCE)).round() / (1 / TOLERANCE)
