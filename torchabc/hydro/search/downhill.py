"""To a search, a backflow is a shortfall like any other. This trades it for a plain one."""

import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case


def without_backflow(case: Case, scenarios: list[int], levels: Tensor) -> Tensor:
    """End levels [rows, plants, periods], as far as their limits allow."""
    river = case.river_for(scenarios)

    def choose(place: int, inflow: Tensor) -> physics.Storing:
        data, ends = river[place].data, levels[:, place].T.unsqueeze(2)
        given = physics.Storing.through(data, data.from_start(ends))
        start, end = given.storages
        flow = physics.leaving(data, inflow, end - start, given.levels)
        if data.pumps or not (runs_back := (flow < -physics.TOLERANCE).any(0)).any():
            return given
        # What has left so far must never fall. So it releases less before, and then stores less.
        left, (least, most) = (flow * HM3_PER_M3S_DAY * data.days).cumsum(0), data.storage_range()
        held = left.flip(0).cummin(0).values.flip(0).maximum(left + end - most)
        storage = (end + left - held.cummax(0).values.relu()).clamp(least, most)
        moved = data.storage_curve.inverse().extended(storage).clamp(*data.level_range())
        return physics.Storing.through(data, data.from_start(torch.where(runs_back, moved, ends)))

    return torch.stack([water.level_end[..., 0].T for water in physics.walk(river, choose)], dim=1)
