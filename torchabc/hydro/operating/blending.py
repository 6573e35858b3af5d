"""New scenarios like the training ones, so that a network cannot learn their accidents by heart.

For two scenarios a and b, as deviations from the mean, a cos θ + b sin θ has the same spread and
the same persistence as they have.
"""

import torch
from torch import Tensor

from torchabc.hydro.model.case import Case, Plant, PlantData
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.operating.signals import wetness

_WIDEST_ANGLE = 1.2
_MOVED_STARTS = 0.25  # the share of scenarios that start from other levels than the case's


def blended(training: Case, rule: Rule, count: int, chance: torch.Generator) -> list[Plant]:
    """A river with `count` scenarios. Each has the limits of the first of its two parents."""

    def uniform() -> Tensor:
        return torch.rand(count, 1, generator=chance, dtype=torch.float64, device="cpu")

    one, other = ((uniform()[:, 0] * len(training.scenarios)).long() for _ in range(2))
    angle = _WIDEST_ANGLE * (2 * uniform() - 1)

    def blend(series: Tensor) -> Tensor:
        mean = series.mean(1, keepdim=True)
        parts = series[:, one] - mean, series[:, other] - mean
        return mean + parts[0] * angle.cos() + parts[1] * angle.sin()

    wet, price = wetness(list(training.river), rule), training.river[0].data.price
    factor, price = (blend(wet) - wet[:, one]).exp(), None if price is None else blend(price)
    moved, together = uniform() < _MOVED_STARTS, uniform()
    river = []
    for plant in training.river_for(one.tolist()):
        start = _start(plant.data, (2 * together + uniform()) / 3)
        data = plant.data._replace(
            inflow=plant.data.inflow * factor,
            price=price,
            level_start=torch.where(moved, start, plant.data.level_start),
        )
        river.append(plant._replace(data=data))
    return river


def _start(data: PlantData, position: Tensor) -> Tensor:
    low, high = data.level_min[0], data.level_max[0]
    return low + position * (high - low)
