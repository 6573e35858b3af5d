"""Solving a case: all scenarios and runs in one batch."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.checks import check_flag, check_whole
from torchabc.colony.ranking import Scores, best_index
from torchabc.colony.streams import derive_seeds
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule, Simulation
from torchabc.hydro.reading.case_file import CaseLike, as_case
from torchabc.hydro.search.formulations import Scheduling
from torchabc.hydro.search.reference import check_applicable, refine
from torchabc.optimize.minimize import maximize
from torchabc.optimize.options import check_seed
from torchabc.optimize.result import Result

from torchabc.hydro.model.limits import Conflict

PAPER_EVALS = 200_000
PAPER_VARIABLES = 42
MOST_DEFAULT_EVALS = 2_000_000
_rank = operator.attrgetter("rank")
_REFERENCE_STARTS = 0.45, 0.7  # positions: the middle of the corridor's lane, and its top
_REFERENCE_ROWS = 16  # at a time, to bound the memory


def with_defaults(problem: Scheduling, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The search arguments, with a cascade's own defaults for those that were not given."""
    # The paper's budget, and for a larger case as many evaluations for each variable.
    grown = PAPER_EVALS * max(1.0, len(problem.bounds) / PAPER_VARIABLES)
    completed = {"accept_ties": problem.formulation == "corridor", **arguments}
    if completed.get("max_evals") is None:
        completed["max_evals"] = min(MOST_DEFAULT_EVALS, math.ceil(grown / 10_000) * 10_000)
    return completed


class Runs(NamedTuple):
    """One scenario's runs, simulated afresh. Tensors are [runs]."""

    energy_gwh: Tensor
    revenue: Tensor | None
    violation: Tensor
    best: Schedule
    objective: Tensor

    @property
    def feasible(self) -> Tensor:
        return self.violation == 0


def assess(case: Case, formulation: str, scenario: int, x: Tensor) -> Runs:
    rows = [scenario] * len(x)
    simulation = Simulation(case, rows, Scheduling(case, formulation, rows).levels(x.cpu()))
    best = simulation.schedule(int(best_index(Scores(-simulation.objective, simulation.violation))))
    return Runs(
        simulation.energy, simulation.revenue, simulation.violation, best, simulation.objective
    )


def reference_schedules(case: Case, found: Sequence[Schedule] = ()) -> dict[str, Schedule]:
    """Each scenario's best known schedule.

    It starts from fixed paths through the corridor. Only where one of `found` beats that result
    does it start again from there, so it is never worse than they are.
    """
    rows = [scenario for scenario in range(len(case.scenarios)) for _ in _REFERENCE_STARTS]
    problem = Scheduling(case, "corridor", rows)
    positions = problem.bounds.new_tensor(_REFERENCE_STARTS).repeat(len(case.scenarios))
    paths = problem.levels(positions.unsqueeze(1).expand(-1, len(problem.bounds)))
    references: dict[str, Schedule] = {}
    for each in _refined(case, rows, paths):
        references[each.scenario] = min(references.get(each.scenario, each), each, key=_rank)
    better: dict[str, Schedule] = {}
    for schedule in found:
        if schedule.rank < better.get(schedule.scenario, references[schedule.scenario]).rank:
            better[schedule.scenario] = schedule
    if better:
        starts = torch.stack([schedule.river_levels for schedule in better.values()])
        for again in _refined(case, [case.scenarios.index(name) for name in better], starts):
            references[again.scenario] = min(again, better[again.scenario], key=_rank)
    return references


def _refined(case: Case, scenarios: list[int], levels: Tensor) -> list[Schedule]:
    schedules = []
    for first in range(0, len(scenarios), _REFERENCE_ROWS):
        rows = slice(first, first + _REFERENCE_ROWS)
        simulation = Simulation(case, scenarios[rows], refine(case, scenarios[rows], levels[rows]))
        schedules += [simulation.schedule(row) for row in range(len(scenarios[rows]))]
    return schedules


@dataclass(frozen=True)
class Plan:
    """What `plan` or `optimize` found.

    Attributes:
        result: The search itself; its rows are the first scenario's runs, then the second's.
        runs: For each scenario, `energy_gwh`, `revenue`, `objective`, `violation` and `feasible`,
            all [runs].
        schedules: Each scenario's best schedule, or its least violating one.
        references: With `reference=True`, each scenario's dynamic-programming schedule.
        unpolished: From `plan`, each scenario's best schedule as the colony left it.
        limit_values: From `plan`, for each scenario and each (plant, limit): what raising the limit
            by one of its units in a period adds to the objective, [periods].
        conflicts: From `plan`, for each scenario without a feasible schedule: the limits that
            conflict, and how far they would have to give.
    """

    result: Result
    runs: dict[str, Runs]
    schedules: dict[str, Schedule]
    references: dict[str, Schedule]
    unpolished: dict[str, Schedule] = field(default_factory=dict)
    limit_values: dict[str, dict[tuple[str, str], Tensor]] = field(default_factory=dict)
    conflicts: dict[str, list[Conflict]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.schedules.values()))


def optimize(
    case: CaseLike,
    *,
    formulation: str = "corridor",
    reference: bool = False,
    runs: int = 25,
    seed: int | None = 0,
    seeds: Sequence[int] | None = None,
    **options: Any,
) -> Plan:
    """Schedule a case, with `runs` runs for each scenario, or one for each of `seeds`.

    `options` go to `torchabc.maximize`: `algorithm`, `max_evals`, `device`, `compile` and so on.
    """
    case = as_case(case)
    if seeds is None:
        runs = check_whole("runs", runs, 1, 10**6 // len(case.scenarios))
        seeds = derive_seeds(None if seed is None else check_seed(seed), runs)
    runs = len(seeds)
    if check_flag("reference", reference):
        check_applicable(case)
    scenarios = range(len(case.scenarios))
    problem = Scheduling(case, formulation, [index for index in scenarios for _ in range(runs)])
    result = maximize(
        problem, seeds=list(seeds) * len(scenarios), **with_defaults(problem, options)
    )
    assessed = {
        name: assess(case, formulation, index, x)
        for index, (name, x) in enumerate(zip(case.scenarios, result.x.split(runs), strict=True))
    }
    schedules = {name: each.best for name, each in assessed.items()}
    references = reference_schedules(case, list(schedules.values())) if reference else {}
    return Plan(result, assessed, schedules, references)
