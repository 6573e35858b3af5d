"""Successive linear programming on a batch of schedules. Each row gets what it would get alone.

Every step is taken, within a radius that shrinks on a fixed schedule, and the best schedule seen is
kept. A trust region that rejects steps would stall on the kinks of the curves.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.ranking import Scores, beats
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case
from torchabc.hydro.model.limits import Key
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.planning.linear_model import LinearModel
from torchabc.hydro.planning.program import Bounds, Programs, Solution, Solver, Unsolved
from torchabc.study.runner import Round, Stage

# A step this much smaller than the radius shows a corner that is the optimum.
_STANDING_STILL = 1e-9


def radii(first: float, last: float, steps: int) -> list[float]:
    """As shares of the largest active storage."""
    return list(np.geomspace(first, last, steps))


# A step across a kink of a curve misses a limit by a share of its size, and a large case has always
# some kink nearby. So these last steps are for the rows that still break a limit.
SETTLING = radii(4e-9, 1e-12, 10)


class Polisher:
    """With `eased`, it looks for the schedule that keeps all other limits, and breaks those least.

    The levels of the first `past` periods stay as they are.
    """

    def __init__(
        self,
        case: Case,
        scenarios: list[int],
        stage: Stage,
        eased: Sequence[Key] = (),
        past: int = 0,
    ) -> None:
        self._case, self._scenarios, self.stage, self._eased = case, scenarios, stage, eased
        self._past, self.river = past, case.river_for(scenarios)
        self._solvers = [Solver() for _ in scenarios]
        ranges = [self._level_range(place) for place in range(len(self.river))]
        self.low, self.high = (_as_levels(edges) for edges in zip(*ranges, strict=True))
        self.least, self.most = self.storages(self.low), self.storages(self.high)
        # Without any storage there is nothing to change, but the duals still need a scale.
        self.active = np.where((room := (self.most - self.least).max(0)) > 0, room, 1.0)

    def simulate(self, levels: Tensor) -> Simulation:
        return Simulation(self._case, self._scenarios, levels, self.river)

    def polish(self, levels: Tensor, shares: Sequence[float], best: Tensor | None = None) -> Round:
        """A round of steps from end levels [rows, plants, periods], never worse than `best`.

        Its course is [steps + 1, 2, rows]: the best objective so far, and its violation.
        """
        best = levels if best is None else best
        record = self._scores(self.simulate(best))
        course, moving = [_noted(record)], set(range(len(levels)))
        simulation = self.simulate(levels)
        for share in shares:
            if share <= SETTLING[0]:
                broken = simulation.violation_without(self._eased).nonzero().flatten()
                moving &= set(broken.tolist())
            if moving:
                levels = self._step(levels, simulation, share, moving)
                simulation = self.simulate(levels)
                scores = self._scores(simulation)
                better = beats(scores, record)
                best = torch.where(better.view(-1, 1, 1), levels, best)
                record = scores.where(better, record)
            course.append(_noted(record))
            self.stage.on_step()
        return Round(best, levels, torch.stack(course))

    def solve(
        self,
        model: LinearModel,
        share: float,
        rows: Iterable[int],
        gainful: bool,
        extra_inflow: float = 0,
    ) -> dict[int, Solution]:
        """`extra_inflow` is more inflow in every period, as a share of the radius."""
        radius, rows = share * self.active, list(rows)
        low, high = (
            np.clip(edge - model.storage, -radius, radius) for edge in (self.least, self.most)
        )
        is_past = np.arange(len(low)) % self._case.periods < self._past
        low[is_past] = high[is_past] = 0
        programs = Programs(model, Bounds(low, high), gainful, self._eased)
        flow = extra_inflow * radius / (HM3_PER_M3S_DAY * sum(self._case.calendar.days))

        def solve(row: int) -> Solution | None:
            try:
                return programs.solve(row, self._solvers[row], min(1.0, radius[row]), flow[row])
            except Unsolved as status:
                self.stage.warn(
                    f"HiGHS could not solve a linear program ({status}), so a step was left out and"
                    " the result may fall short of the best"
                )
                return None

        found = zip(rows, self.stage.map(solve, rows), strict=True)
        return {row: solution for row, solution in found if solution is not None}

    def moved(self, levels: Tensor, model: LinearModel, solutions: dict[int, Solution]) -> Tensor:
        change = np.zeros_like(model.storage)
        for row, solution in solutions.items():
            change[:, row] = solution.storage_change
        storages, changes = (
            torch.from_numpy(a.T).view(levels.shape) for a in (model.storage + change, change)
        )
        pairs = zip(self.river, storages.unbind(1), strict=True)
        ends = torch.stack([p.data.storage_curve.inverse().extended(s) for p, s in pairs], dim=1)
        return torch.where(changes == 0, levels, ends.clamp(self.low, self.high))

    def storages(self, levels: Tensor) -> np.ndarray:
        """[plants × periods, rows]."""
        pairs = zip(self.river, levels.unbind(1), strict=True)
        return torch.cat(
            [plant.data.storage_curve.extended(each).T for plant, each in pairs]
        ).numpy()

    def _step(
        self, levels: Tensor, simulation: Simulation, share: float, moving: set[int]
    ) -> Tensor:
        """Rows that stand still are taken out of `moving`."""
        model = LinearModel(self.river, simulation.waters, self._eased)
        solutions = self.solve(model, share, sorted(moving), gainful=not self._eased)
        for row, solution in solutions.items():
            if np.abs(solution.storage_change).max() < _STANDING_STILL * share * self.active[row]:
                moving.remove(row)
        return self.moved(levels, model, solutions)

    def _scores(self, simulation: Simulation) -> Scores:
        if not self._eased:
            return Scores(-simulation.objective, simulation.violation)
        largest = torch.stack([simulation.excesses[key].amax(0).relu() for key in self._eased]).sum(
            0
        )[:, 0]
        return Scores(largest, simulation.violation_without(self._eased))

    def _level_range(self, place: int) -> tuple[Tensor, Tensor]:
        name, _, _, data = self.river[place]
        if (name, "level_end") in self._eased:
            data = data._replace(level_end=None)
        for key, end in (("level_min", 0), ("level_max", -1)):
            if (name, key) in self._eased:  # as far as the reservoir is known
                edge = data.storage_curve.x[end].expand_as(data.days)
                data = data._replace(limits=data.limits | {key: edge})
        return data.level_range()


def highest_levels(case: Case, scenarios: list[int]) -> Tensor:
    """[scenarios, plants, periods]."""
    return _as_levels([plant.data.level_range()[1] for plant in case.river_for(scenarios)])


def _noted(scores: Scores) -> Tensor:
    assert scores.violation is not None
    return torch.stack([-scores.value, scores.violation])


def _as_levels(series: Sequence[Tensor]) -> Tensor:
    """From each plant's [periods, rows, 1]."""
    return torch.stack([each[..., 0].T for each in series], dim=1)
