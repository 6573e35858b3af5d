"""From the colony's schedules to plans: polished from several starts, valued, or explained."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.ranking import Scores, best_first, best_index
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule, Simulation
from torchabc.hydro.planning import valuation
from torchabc.hydro.planning.conflicts import find_conflicts
from torchabc.hydro.model.limits import Conflict
from torchabc.hydro.planning.polishing import SETTLING, Crew, Polished, Polisher, radii
from torchabc.hydro.search.formulations import Scheduling

# Keeps the result of a named round, so that an interrupted plan need not make it again.
Store = Callable[[str, Callable[[], Polished]], Polished]

_COARSE, _FINE = radii(1, 1e-4, 40), radii(1e-2, 1e-8, 40) + SETTLING
POLISHING_STEPS = len(_COARSE) + len(_FINE)
STEPS = POLISHING_STEPS + valuation.STEPS  # of each batch
_LANE_POSITIONS = 0.7, 0.45  # the top of the corridor's lane, and its middle
_FEWEST_STARTS, _MOST_STARTS = 2, 12
# Plants times periods, over all starts: of a whole plan that is not slow, and of one batch.
_AFFORDABLE, _BATCH = 6000, 8000


class Planned(NamedTuple):
    """One scenario."""

    schedule: Schedule
    unpolished: Schedule  # the colony's best
    course: Tensor  # [steps + 1, 2]: the best objective so far, and its violation
    # By plant and limit, [periods]: what raising it by one of its units adds to the objective.
    limit_values: dict[tuple[str, str], Tensor]
    conflicts: list[Conflict]


def unstored(name: str, make: Callable[[], Polished]) -> Polished:
    return make()


def starts_for(case: Case, runs: int) -> int:
    """The head makes the problem non-convex, so each start may end at another local optimum."""
    affordable = _AFFORDABLE // (len(case.river) * case.periods * len(case.scenarios))
    return max(_FEWEST_STARTS, min(_MOST_STARTS, runs + 1 + len(_LANE_POSITIONS), affordable))


def batches(case: Case, runs: int) -> list[list[int]]:
    """Of scenarios that are polished together."""
    size = max(1, _BATCH // (len(case.river) * case.periods * starts_for(case, runs)))
    everyone = list(range(len(case.scenarios)))
    return [everyone[first : first + size] for first in everyone[::size]]


def plan_scenarios(case: Case, x: Tensor, crew: Crew, store: Store = unstored) -> Iterator[Planned]:
    """`x` holds the colony's best points, [scenarios, runs, D]."""
    for scenarios in batches(case, x.shape[1]):
        found = _colonys_levels(case, scenarios, x[scenarios].cpu())
        starts = _starts(case, scenarios, found, starts_for(case, x.shape[1]))
        best, course = polish_from(case, scenarios, starts, crew, store)
        before, after = (Simulation(case, scenarios, levels) for levels in (found[:, 0], best))
        worth = valuation.valuation(Polisher(case, scenarios, crew), best)
        for row, scenario in enumerate(scenarios):
            schedule, water = after.schedule(row), worth.water[row, case.file_order]
            values = {limit: each[row] for limit, each in worth.limits.items()}
            conflicts = []
            if not schedule.feasible:
                water, values = torch.full_like(water, torch.nan), {}
                conflicts = find_conflicts(case, scenario, best[row], Crew(crew.map))
            columns = schedule.columns | {"water_value": water}
            schedule = dataclasses.replace(schedule, columns=columns)
            yield Planned(schedule, before.schedule(row), course[..., row], values, conflicts)


def polish_from(
    case: Case, scenarios: list[int], starts: Sequence[Tensor], crew: Crew, store: Store
) -> tuple[Tensor, Tensor]:
    """Each scenario's best end levels and course. Starts are [scenarios, plants, periods]."""
    rows, name = [scenario for scenario in scenarios for _ in starts], f"polish-{scenarios[0]}"
    first = torch.stack(list(starts), dim=1).flatten(0, 1)
    # Each round has a new polisher, so that a resumed one starts from the same bases.
    coarse = store(f"{name}-coarse", lambda: Polisher(case, rows, crew).polish(first, _COARSE))
    fine = store(
        f"{name}-fine", lambda: Polisher(case, rows, crew).polish(coarse.last, _FINE, coarse.best)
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


def _starts(case: Case, scenarios: list[int], found: Tensor, count: int) -> list[Tensor]:
    problem = Scheduling(case, "corridor", scenarios)
    everywhere = problem.bounds.new_ones(len(scenarios), len(problem.bounds))
    lanes = [problem.levels(everywhere * position) for position in _LANE_POSITIONS[: count - 2]]
    best, *others = found.unbind(1)
    return [best, Polisher(case, scenarios, Crew()).high, *lanes, *others][:count]
