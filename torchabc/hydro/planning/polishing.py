"""Successive linear programming on a batch of schedules. Each row gets what it would get alone.

Every step is taken, within a radius that shrinks on a fixed schedule, and the best schedule seen is
kept. A trust region that rejects steps would stall on the kinks of the curves.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.ranking import Scores, beats, best_first, best_index
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case
from torchabc.hydro.model.limits import Key
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.planning.linear_model import LinearModel
from torchabc.hydro.planning.program import Bounds, Programs, Solution, Solver, Unsolved
from torchabc.hydro.search.formulations import Scheduling
from torchabc.study.runner import Round, Stage

# A step this much smaller than the radius shows a corner that is the optimum.
_STANDING_STILL = 1e-9
_LANE_POSITIONS = 0.7, 0.45  # the top of the corridor's lane, and its middle
_FEWEST_STARTS, _MOST_STARTS = 2, 12
# Plants times periods, over all starts: of a whole plan that is not slow, and of one batch.
_AFFORDABLE, _BATCH = 6000, 8000


def radii(first: float, last: float, steps: int) -> list[float]:
    """As shares of the largest active storage."""
    return list(np.geomspace(first, last, steps))


# A step across a kink of a curve misses a limit by a share of its size, and a large case has always
# some kink nearby. So these last steps are for the rows that still break a limit.
SETTLING = radii(4e-9, 1e-12, 10)
_COARSE, _FINE = radii(1, 1e-4, 40), radii(1e-2, 1e-8, 40) + SETTLING
POLISHING_STEPS = len(_COARSE) + len(_FINE)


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


def _count_starts(case: Case, runs: int) -> int:
    """The head makes the problem non-convex, so each start may end at another local optimum."""
    affordable = _AFFORDABLE // (len(case.river) * case.periods * len(case.scenarios))
    return max(_FEWEST_STARTS, min(_MOST_STARTS, runs + 1 + len(_LANE_POSITIONS), affordable))


def batches(case: Case, runs: int) -> list[list[int]]:
    """Of scenarios that are polished together."""
    return case.batches(_BATCH // _count_starts(case, runs))


def polish_from(
    case: Case, scenarios: list[int], starts: Sequence[Tensor], stage: Stage
) -> tuple[Tensor, Tensor]:
    """Each scenario's best end levels and course. Starts are [scenarios, plants, periods]."""
    rows, name = [scenario for scenario in scenarios for _ in starts], f"polish-{scenarios[0]}"
    first = torch.stack(list(starts), dim=1).flatten(0, 1)
    # Each round has a new polisher, so that a resumed one starts from the same bases.
    coarse = stage.stored(
        f"{name}-coarse", lambda: Polisher(case, rows, stage).polish(first, _COARSE)
    )
    fine = stage.stored(
        f"{name}-fine", lambda: Polisher(case, rows, stage).polish(coarse.last, _FINE, coarse.best)
    )
    course = torch.cat([coarse.course, fine.course[1:]]).unflatten(2, (-1, len(starts)))
    leader = best_index(Scores(-course[:, :1], course[:, 1:]))
    winners = leader[-1, 0, :, 0] + len(starts) * torch.arange(len(scenarios), device="cpu")
    return fine.best[winners], course.gather(3, leader.expand(-1, 2, -1, -1)).squeeze(3)


def _colonys_levels(case: Case, scenarios: list[int], x: Tensor) -> Tensor:
    """[scenarios, runs, plants, periods], with each scenario's best run first."""
    rows = [scenario for scenario in scenarios for _ in range(x.shape[1])]
    levels = Scheduling(case, "corridor", rows).levels(x.flatten(0, 1))
    simulation = Simulation(case, rows, levels)
    scores = (each.view(x.shape[:2]) for each in (-simulation.objective, simulation.violation))
    order = best_first(Scores(*scores))
    return levels.unflatten(0, x.shape[:2]).take_along_dim(order[..., None, None], dim=1)


def starts_from(case: Case, scenarios: list[int], x: Tensor) -> list[Tensor]:
    """`x` holds the colony's best points, [scenarios, runs, D]."""
    found, count = _colonys_levels(case, scenarios, x), _count_starts(case, x.shape[1])
    problem = Scheduling(case, "corridor", scenarios)
    everywhere = problem.bounds.new_ones(len(scenarios), len(problem.bounds))
    lanes = [problem.levels(everywhere * position) for position in _LANE_POSITIONS[: count - 2]]
    best, *others = found.unbind(1)
    return [best, highest_levels(case, scenarios), *lanes, *others][:count]
