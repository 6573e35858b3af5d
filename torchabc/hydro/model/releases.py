"""The levels that follow from given outflows."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, PlantData

_MOST_ROUNDS = 500


def levels_after(case: Case, scenario: int, outflows: Mapping[str, Tensor]) -> Tensor:
    """[plants in river order, periods]. A run-of-river plant's outflows need not be given."""
    levels, arrivals = [], list[Tensor]()
    for plant in case.river_for([scenario]):
        data, inflow = plant.data, physics.total_inflow(plant, arrivals)
        ends = data.fixed_levels()
        if plant.name in outflows:
            ends = _levels_of(data, inflow, outflows[plant.name].view(-1, 1, 1)).flatten()
        elif ends is None:
            raise ValueError(f"plant {plant.name!r}: its outflows are missing")
        levels.append(ends)
        arrivals.append(physics.arrival(data, _outflows(data, inflow, ends.view(-1, 1, 1))))
    return torch.stack(levels)


def _outflows(data: PlantData, inflow: Tensor, ends: Tensor) -> Tensor:
    level = data.from_start(ends)
    change = data.storage_curve.extended(level).diff(dim=0)
    return physics.outflow(data, inflow, change, (level[:-1], level[1:]))


def _levels_of(data: PlantData, inflow: Tensor, outflow: Tensor) -> Tensor:
    """What evaporates depends on the levels, so they are corrected until they stay."""
    storage_at, level_at = data.storage_curve.extended, data.storage_curve.inverse().extended
    ends = data.level_start.expand_as(outflow)
    for _ in range(_MOST_ROUNDS):
        kept = (_outflows(data, inflow, ends) - outflow) * (HM3_PER_M3S_DAY * data.days)
        before, ends = ends, level_at(storage_at(ends) + kept.cumsum(0))
        if ends.allclose(before, rtol=1e-14, atol=1e-11):
            return ends
    raise ValueError("the levels do not settle; check evaporation and area_curve")
