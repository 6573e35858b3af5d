"""Makes polished schedules fit to be carried out.

Where limits must be missed, the river still runs downhill and the shortfall is shared out over the
periods. Of equally good schedules, the one that keeps the water is taken.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.ranking import Scores
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, PlantData
from torchabc.hydro.model.limits import LEVELS, LIMITS, Key
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.planning.linear_model import BACKFLOW, BALANCE, EITHER, LinearModel, is_linear
from torchabc.hydro.planning.polishing import AT_ONCE, SETTLING, Polisher, Terms, radii
from torchabc.hydro.planning.program import Aim
from torchabc.study.runner import Stage

# Beside an operating limit and for each plant, what it weighs to miss a demand, to miss a level by
# as much water, and to ask for a flow that cannot be made.
_DEMAND_WEIGHT, _LEVEL_WEIGHT, _IMPOSSIBLE_WEIGHT = 2.0, 10.0, 2000.0
_IMPOSSIBLE = BACKFLOW, "pump_max", "outflow_max_curve"
_NOTICEABLE = 1e-6  # a share of the active storage


class Finished(NamedTuple):
    levels: Tensor
    warnings: list[list[str]]  # for each row


def finished(
    case: Case,
    scenarios: list[int],
    levels: Tensor,
    stage: Stage,
    terms: Terms = Terms(),  # noqa: B008
) -> Finished:
    """From end levels [rows, plants, periods]."""
    stage, levels = stage.unseen(), levels.clone()
    # By levels, the head already tells apart the ways in which firm power can be missed.
    excesses = [
        excess[terms.past :]
        for (_, key), excess in Simulation(case, scenarios, levels).excesses.items()
        if key != "power_min" or not any(data.by_levels for data in case.plants)
    ]
    broken = torch.cat(excesses).amax(0)[:, 0] > physics.TOLERANCE
    if rows := (broken | (broken.any() and terms.common > 0)).nonzero().flatten().tolist():
        levels[rows] = _mended(case, [scenarios[row] for row in rows], levels[rows], stage, terms)
    return _keeping_water(case, scenarios, levels, stage, terms)


def _mended(case: Case, scenarios: list[int], levels: Tensor, stage: Stage, terms: Terms) -> Tensor:
    """First it settles by how much each limit is missed. Then it plans for what is left."""
    mender = _Mender(case, scenarios, stage, terms)
    even = mender.mend(levels)
    before, after = (mender.simulate(each).excesses for each in (levels, even))
    allowed = {key: each * (each > physics.SOLVER_TOLERANCE) for key, each in after.items()}
    if not is_linear(case):
        changes = torch.cat([(before[key].relu() - allowed[key]).abs() for key in allowed])
        changed = changes.amax(0)[:, 0] > 10 * physics.TOLERANCE
        if not changed.any():
            return levels
        changed = (changed | (terms.common > 0)).view(-1, 1, 1)
        return torch.where(
            changed, Polisher(case, scenarios, stage, terms, allowed).optimum(even), levels
        )
    return Polisher(case, scenarios, stage, terms, allowed).optimum(even)


class _Mender(Polisher):
    """It misses the hard limits least, and evenly. Each period counts by its length."""

    def mend(self, levels: Tensor) -> Tensor:
        self._loose += [(name, BACKFLOW) for name, *_, data in self.river if not data.pumps]
        best, moving = levels, set(range(len(levels)))
        shortfall = self.scores(simulation := self.simulate(levels)).value
        for number, share in enumerate([AT_ONCE] if is_linear(self._case) else radii(1, 1e-12, 45)):
            levels, before = self.step(levels, simulation, share, moving), shortfall
            shortfall = self.scores(simulation := self.simulate(levels)).value
            best = torch.where(self.is_as_good(levels, best), levels, best)
            if number:
                moving -= set(shortfall.isclose(before, 1e-10, 1e-9).nonzero().flatten().tolist())
            if not moving:
                break
        return best

    def scores(self, simulation: Simulation) -> Scores:
        excesses = dict(simulation.excesses)
        for plant, water in zip(self.river, simulation.waters, strict=True):
            excesses[plant.name, BACKFLOW] = -water.outflow * (not plant.data.pumps)
        counted = (
            self._weight(key) * physics.counted([each], physics.SOLVER_TOLERANCE)
            for key, each in excesses.items()
        )
        shortfall = torch.cat(list(counted)).sum(0)[:, 0]
        return self._shared(Scores(shortfall, torch.zeros_like(shortfall)), simulation)

    def _aim(self, model: LinearModel, share: float) -> Aim:
        return Aim(
            0 * model.gradient,
            *self._bounds(model, share),
            lambda rows: self._weight(rows.limit)[..., 0].numpy() * (rows.cost is None),
            levels_out=lambda rows: rows.cost is None,
            branching=share == AT_ONCE,
        )

    def _weight(self, limit: Key) -> Tensor:
        (name, key), count = limit, len(self.river)
        place = self._places.get(name, 0)  # any will do for the cascade's firm power
        data = self.river[place].data
        length = data.days / data.days.mean(0)
        if key in _IMPOSSIBLE:
            return _IMPOSSIBLE_WEIGHT * count * length
        if LIMITS[key].role == LEVELS:
            flow = _hm3_per_excess(data, key) / (HM3_PER_M3S_DAY * data.days.mean(0))
            return (_LEVEL_WEIGHT * count * flow).expand_as(length)
        if key == "demand":  # it has first call, before all that lies below
            return _DEMAND_WEIGHT * (count - place) * length
        return length if LIMITS[key].times_a_day is None else torch.ones_like(length)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {plant.name: place for place, plant in enumerate(self.river)}


def _hm3_per_excess(data: PlantData, key: str) -> Tensor:
    slope = data.storage_curve.slope.mean()
    return slope / data.in_unit_of_excess(key, torch.ones_like(slope))


def _keeping_water(
    case: Case, scenarios: list[int], levels: Tensor, stage: Stage, terms: Terms
) -> Finished:
    keeper, warnings = _Keeper(case, scenarios, stage, terms), [list[str]() for _ in scenarios]
    kept = keeper.holding_back(levels)
    if kept.equal(levels):
        return Finished(levels, warnings)
    is_free = keeper.is_as_good(kept, levels)
    if is_free.all():
        return Finished(kept, warnings)
    planned, holding = keeper.simulate(levels), keeper.simulate(kept)
    for row in (~is_free.flatten() & (holding.violation <= planned.violation)).nonzero().flatten():
        warnings[row] += _spilling_with_room(keeper, planned, holding, int(row))
    levels = torch.where(is_free, kept, levels)
    # What is spilled after the last period that earns anything can still be kept for nothing.
    kept = keeper.holding_back(levels, only_at_the_end=True)
    return Finished(torch.where(keeper.is_as_good(kept, levels), kept, levels), warnings)


class _Keeper(Polisher):
    """It stores what would be spilled, for as long as it can, and leaves all other flows."""

    def holding_back(self, levels: Tensor, only_at_the_end: bool = False) -> Tensor:
        simulation = self.simulate(levels)
        self._spare = [
            water.outflow.relu() - (used if data.price is None else used * (data.price != 0)).relu()
            for (*_, data), water, used in zip(
                self.river, simulation.waters, simulation.turbine_flows, strict=True
            )
        ]
        if only_at_the_end:
            prices = [data.price for *_, data in self.river if data.price is not None]
            earns = torch.stack(prices or [self.river[0].data.days]).amax(0) > 0
            self._spare = [each * (earns.flip(0).cumsum(0).flip(0) == 0) for each in self._spare]
        spare = torch.cat(self._spare)[..., 0].numpy()
        has_room = self.most - self.storages(levels) > _NOTICEABLE * self.active
        moving = set(np.flatnonzero(((spare > physics.TOLERANCE) & has_room).any(0)).tolist())
        if not moving:
            return levels
        kept = self.step(levels, simulation, AT_ONCE, moving)
        held = (self.storages(kept) - self.storages(levels)).max(0) > _NOTICEABLE * self.active
        held |= held.any() and self._terms.common > 0
        kept = torch.where(torch.from_numpy(held).view(-1, 1, 1), kept, levels)
        # So long a step may miss a limit on a curve by a little.
        missing = (self.simulate(kept).violation > 0) & (simulation.violation == 0)
        if not missing.any():
            return kept
        settler = Polisher(self._case, self._scenarios, self.stage, self._terms)
        settled = settler.polish(kept, radii(1e-2, 1e-8, 10) + SETTLING).best
        return torch.where((missing | (self._terms.common > 0)).view(-1, 1, 1), settled, kept)

    def model(self, simulation: Simulation, pricing: bool = False) -> LinearModel:
        model = super().model(simulation, pricing)
        for rows in model.rows:
            if rows.limit[1] not in (BALANCE, EITHER):  # no limit is missed by more than it is
                rows.value.clip(max=0, out=rows.value)
        return model

    def _aim(self, model: LinearModel, share: float) -> Aim:
        gains, (low, high) = 0 * model.gradient, self._bounds(model, share)
        for place, (roles, spare) in enumerate(zip(model.roles, self._spare, strict=True)):
            gains[roles.end.columns] = len(self.river) - place  # upstream it keeps more uses open
            low[roles.end.columns], high[roles.end.columns] = 0, high[roles.end.columns].clip(0)
            low[roles.outflow.columns] = -spare[..., 0].numpy().clip(0)
            if roles.supply:
                low[roles.supply.columns] = 0
            if roles.pumped:
                low[roles.pumped.columns] = high[roles.pumped.columns] = 0
        return Aim(gains, low, high, lambda rows: math.inf)


def _spilling_with_room(
    keeper: _Keeper, planned: Simulation, holding: Simulation, row: int
) -> list[str]:
    gain, advice = float(planned.objective[row] - holding.objective[row]), []
    for plant, early, late in zip(keeper.river, planned.waters, holding.waters, strict=True):
        if plant.data.has_storage and (late.level_end - early.level_end)[:, row].max() > 1e-6:
            peak, needed = (float(water.outflow[:, row].max()) for water in (early, late))
            stop = f"a higher {plant.data.level_key('min')}"
            if peak > 1.001 * needed:
                stop = f"outflow_max = {math.ceil(needed - 1e-6)}"
            advice.append(f"{plant.name!r} releases up to {peak:,.0f} m³/s, and {stop} stops that")
    if gain <= 0 or not advice:
        return []
    share = 100 * gain / (abs(float(holding.objective[row])) or gain)
    return [
        f"the plan spills while there is room, to gain {gain:,.4g} ({share:.2g}%), as from a lower"
        f" tailwater afterwards: {'; '.join(advice)}"
    ]
