"""`hydro.plan`."""

import dataclasses
from typing import Any

from torchabc.hydro.model.case import Case
from torchabc.hydro.planning.polishing import crew_of
from torchabc.hydro.planning.rounds import plan_scenarios
from torchabc.hydro.reading.case_file import CaseLike, as_case
from torchabc.hydro.search.solving import Plan, optimize

_MOST_RUNS, _MOST_EVALS, _FEWEST_EVALS = 8, 5000, 200
# Runs times evaluations times plants times periods.
_AFFORDABLE = 3e7


def short_search(case: Case, runs: int | None, max_evals: int | None) -> tuple[int, int]:
    """The colony's runs and budget. It only has to offer starts, so a large case gets less."""
    size = len(case.river) * case.periods
    if runs is None:
        runs = _MOST_RUNS if size * len(case.scenarios) <= 2000 else 2
    if max_evals is None:
        evals = _AFFORDABLE / (_MOST_RUNS * size)
        max_evals = max(_FEWEST_EVALS, min(_MOST_EVALS, int(evals) // 100 * 100))
    return runs, max_evals


def plan(
    case: CaseLike,
    *,
    runs: int | None = None,
    seed: int | None = 0,
    max_evals: int | None = None,
    workers: int | None = None,
    **options: Any,
) -> Plan:
    """The best schedule that can be found for each scenario, with its water values.

    A short search by the colony is polished by successive linear programming. `workers` is the
    number of cores for that; by default all. `options` go to the search, as for `optimize`.
    """
    case = as_case(case)
    if "formulation" in options:
        raise TypeError("plan() takes no formulation; it always searches the corridor")
    runs, max_evals = short_search(case, runs, max_evals)
    with crew_of(workers) as crew:
        found = optimize(case, runs=runs, seed=seed, max_evals=max_evals, **options)
        x = found.result.x.unflatten(0, (len(case.scenarios), -1))
        planned = dict(zip(case.scenarios, plan_scenarios(case, x, crew), strict=True))
    return dataclasses.replace(
        found,
        schedules={name: each.schedule for name, each in planned.items()},
        unpolished=found.schedules,
        limit_values={name: each.limit_values for name, each in planned.items()},
        conflicts={name: each.conflicts for name, each in planned.items() if each.conflicts},
    )
