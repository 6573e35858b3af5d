"""A plan: one linear program or the colony's schedules polished, then valued or explained."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.checks import check_flag, check_integer, unknown
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.planning import starts, valuation
from torchabc.hydro.planning.conflicts import find_conflicts
from torchabc.hydro.planning.finishing import Finished, finished
from torchabc.hydro.planning.forecast import check_common, with_mean_release
from torchabc.hydro.planning.linear_model import is_linear
from torchabc.hydro.planning.polishing import Polisher, Terms
from torchabc.hydro.reading.case_file import CaseLike, as_case
from torchabc.hydro.search.reference import check_applicable, reference_schedules
from torchabc.hydro.search.solving import Plan, search, settings_for
from torchabc.optimize.arguments import Arguments
from torchabc.study.job import title_of
from torchabc.study.runner import Runner, Stage

log = logging.getLogger("torchabc")

_LINEAR_BATCH = 20_000  # plants times periods times scenarios
_MOST_RUNS, _MOST_EVALS, _FEWEST_EVALS = 8, 5000, 200
# Runs times evaluations times plants times periods.
_AFFORDABLE = 3e7


def plan(
    case: CaseLike,
    *,
    common: int | None = None,
    runs: int | None = None,
    seed: int | None = 0,
    max_evals: int | None = None,
    workers: int | None = None,
    **options: Any,
) -> Plan:
    """The best schedule that can be found for each scenario, with its water values.

    A case by volumes is one linear program. For any other, a short search by the colony is polished
    by successive linear programming.

    Args:
        common: Take the scenarios as the members of a forecast, and give them the same releases
            in so many first periods.
        workers: The cores for the programs; by default all.
        options: For the search, as for `optimize`.
    """
    case = as_case(case)
    if "formulation" in options:
        raise TypeError("plan() takes no formulation; it always searches the corridor")
    runner = Runner(seed, workers, options.pop("seeds", None))
    reference = options.pop("reference", False)
    if check_flag("reference", reference):
        check_applicable(case)
    found = plan_river(runner, case, runs, max_evals, options, common)
    for warning in dict.fromkeys(w for each in found.schedules.values() for w in each.warnings):
        log.warning("%s", warning)
    unpolished = list(found.unpolished.values())
    return replace(found, references=reference_schedules(case, unpolished)) if reference else found


def plan_river(
    runner: Runner,
    case: Case,
    runs: int | None,
    max_evals: int | None,
    arguments: Mapping[str, Any],
    common: int | None = None,
) -> Plan:
    """The job of `plan` and of `torchabc plan`."""
    common, (runs, max_evals) = check_common(case, common), _short_search(case, runs, max_evals)
    settings = settings_for("plan", case, **{"common": common} if common else {})
    arguments = {**arguments, "max_evals": max_evals}
    if is_linear(case):
        _check_unused(runs, arguments)
        runner.begin(settings)
        found, batches = Plan(None, {}, {}, {}, common=common), case.batches(_LINEAR_BATCH)
    else:
        (found,) = search(runner, case, "corridor", runs, arguments, settings).values()
        batches = starts.batches(case, len(found.runs[case.scenarios[0]].objective))
        found = replace(found, schedules={}, unpolished=found.schedules, common=common)
    steps = len(batches) * (1 + starts.POLISHING_STEPS * (found.result is not None))
    with runner.stage("Polishing", steps + bool(common)) as stage:
        for scenarios in batches:
            levels, bounds = _best_levels(runner, found, case, scenarios, stage)
            done = finished(case, scenarios, levels, stage)
            if common:
                simulation = Simulation(case, scenarios, done.levels)
                own = map(simulation.schedule, range(len(scenarios)))
                found.foresight.update((each.scenario, each) for each in own)
            else:
                _add_schedules(found, case, scenarios, done, bounds, stage.unseen())
            stage.on_step()
        if common:
            _add_common_schedules(found, case, stage.unseen())
            stage.on_step()
    return found


def _check_unused(runs: int, arguments: Mapping[str, Any]) -> None:
    """A linear case needs no search, but a wrong argument is still an error."""
    check_integer("runs", runs, 1)
    check_integer("max_evals", arguments["max_evals"], 1)
    known = [field.name for field in fields(Arguments)]
    for name in arguments.keys() - known:
        raise TypeError(unknown("argument", name, known))


def _best_levels(
    runner: Runner, plan: Plan, case: Case, scenarios: list[int], stage: Stage
) -> tuple[Tensor, np.ndarray]:
    """And the most that each objective can be, or NaN where that is not known."""
    if plan.result is None:
        polisher = Polisher(case, scenarios, stage.unseen())
        return polisher.optimum(starts.steady_levels(case, scenarios)), polisher.bounds
    x = plan.result.x.cpu().unflatten(0, (len(case.scenarios), -1))
    given = starts.starts_from(case, scenarios, x[scenarios])
    levels, courses = starts.polish_from(case, scenarios, given, stage)
    for scenario, (objective, violation) in zip(scenarios, courses.numpy().T, strict=True):
        title = title_of(case.name, case.scenarios, scenario)
        curves = {"objective": np.where(violation == 0, objective, np.nan), "violation": violation}
        runner.show({f"{title}/polish/{name}": each for name, each in curves.items()})
    return levels, np.full(len(scenarios), np.nan)


def _add_common_schedules(plan: Plan, case: Case, stage: Stage) -> None:
    members, terms = list(range(len(case.scenarios))), Terms(common=plan.common)
    own = torch.stack([schedule.river_levels for schedule in plan.foresight.values()])
    polisher = Polisher(case, members, stage, terms)
    done = finished(
        case, members, polisher.optimum(with_mean_release(case, own, plan.common)), stage, terms
    )
    _add_schedules(plan, case, members, done, polisher.bounds, stage, polisher)
    for name, schedule in plan.schedules.items():  # a member's own plan is only a local optimum
        plan.foresight[name] = min(plan.foresight[name], schedule, key=lambda each: each.rank)


def _add_schedules(
    plan: Plan,
    case: Case,
    scenarios: list[int],
    done: Finished,
    bounds: np.ndarray,
    stage: Stage,
    polisher: Polisher | None = None,
) -> None:
    simulation = Simulation(case, scenarios, done.levels)
    polisher = polisher or Polisher(case, scenarios, stage)
    steps = 1 if is_linear(case) else valuation.STEPS
    worth = valuation.valuation(polisher, done.within_range, steps=steps)
    for row, scenario in enumerate(scenarios):
        name, schedule = case.scenarios[scenario], simulation.schedule(row)
        water, plan.limit_values[name] = worth.water[row, case.file_order], {}
        if not schedule.feasible:
            water = torch.full_like(water, torch.nan)
            if not plan.common and (
                found := find_conflicts(case, scenario, done.within_range[row], stage)
            ):
                plan.conflicts[name] = found
        elif plan.common and simulation.violation.any():
            water = torch.full_like(water, torch.nan)
        elif water.isnan().any():
            stage.warn(
                f"scenario {name!r}: the water values and the costs of the limits could not be"
                " computed, and are left empty"
            )
        elif not plan.common:
            plan.limit_values[name] = dict(_stated_limits(polisher, worth.limits, row))
        if np.isfinite(bounds[row]):
            plan.bounds[name] = float(bounds[row])
        schedule = replace(schedule, warnings=schedule.warnings + done.warnings[row])
        plan.schedules[name] = schedule.with_water_values(water)


def _stated_limits(
    polisher: Polisher, values: Mapping[tuple[str, str], Tensor], row: int
) -> Iterator[tuple[tuple[str, str], Tensor]]:
    plants = {plant.name: plant.data for plant in polisher.river}
    for (name, key), each in values.items():
        can = plants[name].can_ease(key)[:, row, 0] if name in plants else torch.tensor(True)
        if can.any() or key.startswith("level"):
            yield (name, key), each[row] * can


def _short_search(case: Case, runs: int | None, max_evals: int | None) -> tuple[int, int]:
    """The colony's runs and budget. It only has to offer starts, so a large case gets less."""
    size = len(case.river) * case.periods
    if runs is None:
        runs = _MOST_RUNS if size * len(case.scenarios) <= 2000 else 2
    if max_evals is None:
        evals = _AFFORDABLE / (_MOST_RUNS * size)
        max_evals = max(_FEWEST_EVALS, min(_MOST_EVALS, int(evals) // 100 * 100))
    return runs, max_evals
