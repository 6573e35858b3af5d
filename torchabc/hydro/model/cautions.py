"""Warnings about a schedule that asks the impossible, or leaves the curves that were given."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Plant, PlantData
from torchabc.periods import Calendar


def cautions(plant: Plant, water: physics.Passage, head: Tensor, calendar: Calendar) -> list[str]:
    """For one schedule, whose tensors are [periods]."""
    data = plant.data
    texts = [*_backflow(data, water.outflow, calendar), *_off_curves(data, water, head, calendar)]
    return [f"plant {plant.name!r}: {text}" for text in (*texts, *_unvalued(data, water))]


def _backflow(data: PlantData, outflow: Tensor, calendar: Calendar) -> Iterator[str]:
    if not data.pumps and outflow.min() < -physics.TOLERANCE:
        yield (
            f"the outflow is {outflow.min():.6g} m³/s in {calendar.name(int(outflow.argmin()))}."
            " Its losses and levels need more water than there is, so this cannot be carried out"
        )


def _off_curves(
    data: PlantData, water: physics.Passage, head: Tensor, calendar: Calendar
) -> Iterator[str]:
    mean = "the mean level" if data.by_levels else "the mean storage"
    for key, what, at in (
        ("tailwater_curve", "outflow_m3s", water.outflow.clamp_min(0 if data.pumps else -math.inf)),
        ("power_max_curve", "head_m", head),
        ("coefficient_curve", "head_m", head),
        *[("storage_curve", "level_end_m", water.level_end)] * data.by_levels,
        ("area_curve", "level_end_m", water.level_end),
        ("outflow_max_curve", mean, physics.mean_level(water)),
    ):
        if (curve := getattr(data, key)) is not None and (outside := _outside(at, curve.x)).any():
            first = int(outside.nonzero()[0])
            treatment = "extrapolated" if key == "storage_curve" else "held constant"
            yield (
                f"{what} is {at[first]:.6g} in {calendar.name(first)}, outside {key}"
                f" ({curve.x[0]:.6g} to {curve.x[-1]:.6g}), which is {treatment} there"
                f" ({int(outside.sum())} of {len(at)} periods)"
            )


def _unvalued(data: PlantData, water: physics.Passage) -> Iterator[str]:
    curve = data.end_value_curve
    for edge, level in (("start", water.level_start[0]), ("end", water.level_end[-1])):
        if curve is not None and _outside(storage := data.storage_curve.extended(level), curve.x):
            yield (
                f"the storage is {storage:.6g} hm³ at the {edge}, outside end_value_curve"
                f" ({curve.x[0]:.6g} to {curve.x[-1]:.6g} hm³), which is held constant there"
            )


def _outside(at: Tensor, x: Tensor) -> Tensor:
    return (at < x[0] - physics.TOLERANCE) | (at > x[-1] + physics.TOLERANCE)
