"""A plan: the colony's schedules, polished, and then valued or explained."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.checks import check_flag
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.planning import polishing, valuation
from torchabc.hydro.planning.conflicts import find_conflicts
from torchabc.hydro.planning.polishing import Polisher
from torchabc.hydro.reading.case_file import CaseLike, as_case
from torchabc.hydro.search.reference import check_applicable, reference_schedules
from torchabc.hydro.search.solving import Plan, search, settings_for
from torchabc.study.job import title_of
from torchabc.study.runner import Runner, Stage

_MOST_RUNS, _MOST_EVALS, _FEWEST_EVALS = 8, 5000, 200
# Runs times evaluations times plants times periods.
_AFFORDABLE = 3e7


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
    runner, reference = (
        Runner(seed, workers, options.pop("seeds", None)),
        options.pop("reference", False),
    )
    if check_flag("reference", reference):
        check_applicable(case)
    found = plan_river(runner, case, runs, max_evals, options)
    unpolished = list(found.unpolished.values())
    return replace(found, references=reference_schedules(case, unpolished)) if reference else found


def plan_river(
    runner: Runner,
    case: Case,
    runs: int | None,
    max_evals: int | None,
    arguments: Mapping[str, Any],
) -> Plan:
    """The job of `plan` and of `torchabc plan`."""
    runs, max_evals = _short_search(case, runs, max_evals)
    arguments, settings = {**arguments, "max_evals": max_evals}, settings_for("plan", case)
    (found,) = search(runner, case, "corridor", runs, arguments, settings).values()
    found = replace(found, schedules={}, unpolished=found.schedules)
    x = found.result.x.cpu().unflatten(0, (len(case.scenarios), -1))
    batches = polishing.batches(case, x.shape[1])
    steps = (polishing.POLISHING_STEPS + valuation.STEPS) * len(batches)
    with runner.stage("Polishing", steps) as stage:
        for scenarios in batches:
            starts = polishing.starts_from(case, scenarios, x[scenarios])
            levels, courses = polishing.polish_from(case, scenarios, starts, stage)
            for scenario, (objective, violation) in zip(scenarios, courses.numpy().T, strict=True):
                title = title_of(case.name, case.scenarios, scenario)
                curves = {"objective": np.where(violation == 0, objective, np.nan)}
                curves["violation"] = violation
                runner.show({f"{title}/polish/{name}": each for name, each in curves.items()})
            _add_schedules(found, case, scenarios, levels, stage)
    return found


def _add_schedules(
    plan: Plan, case: Case, scenarios: list[int], levels: Tensor, stage: Stage
) -> None:
    simulation = Simulation(case, scenarios, levels)
    worth = valuation.valuation(Polisher(case, scenarios, stage), levels)
    for row, scenario in enumerate(scenarios):
        name, schedule = case.scenarios[scenario], simulation.schedule(row)
        water = worth.water[row, case.file_order]
        plan.limit_values[name] = {limit: each[row] for limit, each in worth.limits.items()}
        if not schedule.feasible:
            water, plan.limit_values[name] = torch.full_like(water, torch.nan), {}
            if conflicts := find_conflicts(case, scenario, levels[row], stage.unseen()):
                plan.conflicts[name] = conflicts
        elif water.isnan().any():
            stage.warn(
                f"scenario {name!r}: the water values could not be computed, and are left empty"
            )
        plan.schedules[name] = replace(schedule, columns=schedule.columns | {"water_value": water})


def _short_search(case: Case, runs: int | None, max_evals: int | None) -> tuple[int, int]:
    """The colony's runs and budget. It only has to offer starts, so a large case gets less."""
    size = len(case.river) * case.periods
    if runs is None:
        runs = _MOST_RUNS if size * len(case.scenarios) <= 2000 else 2
    if max_evals is None:
        evals = _AFFORDABLE / (_MOST_RUNS * size)
        max_evals = max(_FEWEST_EVALS, min(_MOST_EVALS, int(evals) // 100 * 100))
    return runs, max_evals
