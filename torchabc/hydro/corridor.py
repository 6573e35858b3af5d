"""Turns positions in [0, 1] into the levels of one plant that the water allows.

The two recurrences are compiled for a single period, so their code does not grow with the case.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.colony.compiling import Compiler
from torchabc.hydro.case import HM3_PER_M3S_DAY, Figures
from torchabc.hydro.curve import Curve


class Period(NamedTuple):
    """A period's limits, each [rows, 1], in hm³ and m. They travel as one tensor [rows, 10]."""

    least_release: Tensor
    most_release: Tensor
    fall: Tensor
    rise: Tensor
    level_min: Tensor
    level_max: Tensor
    storage_min: Tensor
    storage_max: Tensor
    earlier_storage_min: Tensor
    earlier_storage_max: Tensor


class Reservoir(NamedTuple):
    storage: Curve
    level: Curve


def _step_back(
    floor: Tensor,
    ceiling: Tensor,
    supply: Tensor,
    limits: Tensor,
    reservoir: Reservoir,
    *,
    falls: bool,
    rises: bool,
) -> tuple[Tensor, Tensor]:
    """The storages at a period's start from which its end range can still be reached."""
    period = Period(*limits.split(1, dim=1))
    low = floor - supply + period.least_release
    high = ceiling - supply + period.most_release
    if rises:
        low = low.maximum(reservoir.storage.extended(reservoir.level.extended(floor) - period.rise))
    if falls:
        top = reservoir.level.extended(ceiling)
        high = high.minimum(reservoir.storage.extended(top + period.fall))
    within = period.earlier_storage_min, period.earlier_storage_max
    return low.clamp(*within), high.clamp(*within)


def _step_forward(
    storage: Tensor,
    level: Tensor,
    position: Tensor,
    floor: Tensor,
    ceiling: Tensor,
    supply: Tensor,
    limits: Tensor,
    reservoir: Reservoir,
    *,
    falls: bool,
    rises: bool,
) -> tuple[Tensor, Tensor]:
    """The storage and level at a period's end."""
    period = Period(*limits.split(1, dim=1))
    available = storage + supply
    low = floor.maximum(available - period.most_release)
    high = ceiling.minimum(available - period.least_release)
    if falls:
        low = low.maximum(reservoir.storage.extended(level - period.fall))
    if rises:
        high = high.minimum(reservoir.storage.extended(level + period.rise))
    # In an empty range low > high, and the position chooses which limit gives way.
    storage = (low + position * (high - low)).clamp(period.storage_min, period.storage_max)
    return storage, reservoir.level.extended(storage).clamp(period.level_min, period.level_max)


class Corridor:
    def __init__(self, figures: Figures, has_upstream: bool, compiler: Compiler) -> None:
        self._figures = figures
        self._reservoir = Reservoir(figures.storage_curve, figures.storage_curve.inverse())
        self._volume = HM3_PER_M3S_DAY * figures.days
        self._start_storage = figures.storage_curve.extended(figures.level_start.view(1, 1))
        low, high = figures.level_range()
        least, most = (figures.storage_curve.extended(levels) for levels in (low, high))

        def over_period(rate: Tensor | None, length: Tensor) -> Tensor:
            return torch.full_like(length, math.inf) if rate is None else rate * length

        period = Period(
            figures.outflow_min * self._volume,
            over_period(figures.outflow_max, self._volume),
            over_period(figures.drawdown_max, figures.days),
            over_period(figures.rise_max, figures.days),
            *(low, high, least, most, least.roll(1, 0), most.roll(1, 0)),
        )
        self._limits = torch.cat(period, dim=2).unbind()
        self._last_range = least[-1], most[-1]
        limited: dict[str, Any] = {
            "falls": figures.drawdown_max is not None,
            "rises": figures.rise_max is not None,
        }
        self._forward = compiler.own(_step_forward, **limited)
        self._back = compiler.own(_step_back, **limited)
        # Without plants upstream, the backward pass is the same for every candidate.
        self._fixed = None
        if not has_upstream:
            self._fixed = self._ranges(figures.inflow, Compiler(False).own(_step_back, **limited))

    def follow(self, positions: Sequence[Tensor], inflow: Tensor) -> tuple[Tensor, Tensor]:
        """Storages and levels [periods + 1, rows, points], from each period's [rows, points]."""
        ranges = self._fixed or self._ranges(inflow, self._back)
        storages = [self._start_storage.expand_as(positions[0]).contiguous()]
        levels = [self._figures.level_start.expand_as(positions[0]).contiguous()]
        for position, reach, limits in zip(positions, ranges, self._limits, strict=True):
            storage, level = self._forward(
                storages[-1], levels[-1], position, *reach, limits, self._reservoir
            )
            storages.append(storage)
            levels.append(level)
        return torch.stack(storages), torch.stack(levels)

    def _ranges(
        self, inflow: Tensor, step_back: Callable[..., tuple[Tensor, Tensor]]
    ) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Each period's least and greatest end storage, and the hm³ that arrive in it."""
        supplies = ((inflow - self._figures.loss) * self._volume).unbind()
        floor, ceiling = (edge.expand_as(supplies[0]).contiguous() for edge in self._last_range)
        ranges = [(floor, ceiling, supplies[-1])]
        for period in range(len(supplies) - 1, 0, -1):
            floor, ceiling = step_back(*ranges[-1], self._limits[period], self._reservoir)
            ranges.append((floor, ceiling, supplies[period - 1]))
        return ranges[::-1]
