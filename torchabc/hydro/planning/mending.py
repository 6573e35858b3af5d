"""Where limits must be missed: the river still runs downhill, and the shortfall is shared out."""

import functools

import torch
from torch import Tensor

from torchabc.colony.ranking import Scores
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, PlantData
from torchabc.hydro.model.limits import LEVELS, LIMITS, Key
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.planning.linear_model import BACKFLOW, LinearModel, is_linear
from torchabc.hydro.planning.polishing import AT_ONCE, Polisher, Terms, radii
from torchabc.hydro.planning.program import Aim
from torchabc.study.runner import Stage

# Beside an operating limit and for each plant, what it weighs to miss a demand, to miss a level by
# as much water, and to ask for a flow that cannot be made.
_DEMAND_WEIGHT, _LEVEL_WEIGHT, _IMPOSSIBLE_WEIGHT = 2.0, 10.0, 2000.0
_IMPOSSIBLE = BACKFLOW, "pump_max", "outflow_max_curve"


def mended(case: Case, scenarios: list[int], levels: Tensor, stage: Stage, terms: Terms) -> Tensor:
    """For the rows that break a limit; if `levels_give`, only for those with an impossible flow.

    First it settles by how much each limit is missed. Then it plans for what is left.
    """
    levels, missed = levels.clone(), _misses(case, Simulation(case, scenarios, levels))
    # By levels, the head already tells apart the ways in which firm power can be missed.
    passed = ["power_min"] * any(data.by_levels for data in case.plants)
    keys = [
        key
        for key in missed
        if key[1] in _IMPOSSIBLE or not (terms.levels_give or key[1] in passed)
    ]
    broken = (
        torch.cat([missed[key][terms.past :] for key in keys]).amax(0)[:, 0] > physics.TOLERANCE
    )
    if not (rows := (broken | (broken.any() and terms.common > 0)).nonzero().flatten().tolist()):
        return levels
    scenarios, start = [scenarios[row] for row in rows], levels[rows]
    even = _Mender(case, scenarios, stage, terms).mend(start)
    excesses = Simulation(case, scenarios, even).excesses
    allowed = {key: each * (each > physics.SOLVER_TOLERANCE) for key, each in excesses.items()}
    changes = torch.cat([(missed[key][:, rows].relu() - allowed[key]).abs() for key in allowed])
    is_new = (changes.amax(0)[:, 0] > 10 * physics.TOLERANCE) | is_linear(case)
    if is_new.any():
        best = Polisher(case, scenarios, stage, terms, allowed).optimum(even)
        levels[rows] = torch.where((is_new | (terms.common > 0)).view(-1, 1, 1), best, start)
    return levels


def _misses(case: Case, simulation: Simulation) -> dict[Key, Tensor]:
    pairs = zip(case.river, simulation.waters, strict=True)
    return simulation.excesses | {
        (p.name, BACKFLOW): -water.outflow * (not p.data.pumps) for p, water in pairs
    }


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
        counted = (
            self._weight(key) * physics.counted([each], physics.SOLVER_TOLERANCE)
            for key, each in _misses(self._case, simulation).items()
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
            flow = flow * (1 + key.endswith("min"))  # too much water can at least spill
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
