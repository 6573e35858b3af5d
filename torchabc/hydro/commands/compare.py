"""Algorithms on a cascade's scenarios: the study behind `torchabc hydro`."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from torchabc.files import write_atomically
from torchabc.hydro.commands.schedules import (
    Verdict,
    curve_warnings,
    describe_schedules,
    write_schedules,
)
from torchabc.hydro.model.balance import proof_of_infeasibility
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule
from torchabc.hydro.pages.comparison_page import Findings, terminal_blocks, write_cascade_page
from torchabc.hydro.pages.schedule_tables import FORESIGHT, NOT_A_PROOF
from torchabc.hydro.search.formulations import Scheduling
from torchabc.hydro.search.solving import Runs, assess, reference_schedules, with_defaults
from torchabc.optimize.curves import usable
from torchabc.optimize.events import GAP, spread_curves
from torchabc.reports.comparison_figures import Panel
from torchabc.spreadsheet import to_csv
from torchabc.study.batching import Cell, Execution
from torchabc.study.board import some_runs
from torchabc.study.costs import cascade_cost
from torchabc.study.execution import Finished, executed
from torchabc.study.folder import write_json
from torchabc.study.identity import search_settings
from torchabc.study.job import Job, StudyProblem
from torchabc.study.statistics import Sample, analyse

_COLUMNS = ("algorithm", "scenario", "run", "seed", "energy_gwh", "feasible", "violation", "evals")
_QUANTILES = {"min": 0, "q10": 0.1, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9, "max": 1}
_MOST_FREE_LEVELS = 80
_LEAST_GAP_PERCENT = 1e-7  # the best run's own gap is 0, which has no logarithm

Assessed = Mapping[str, Mapping[str, Runs]]  # by algorithm and scenario


def cascade_problem(case: Case, formulation: str, options: Mapping[str, Any]) -> StudyProblem:
    scheduling = Scheduling(case, formulation, [0])
    return StudyProblem(
        name=case.name,
        groups=case.scenarios,
        make=partial(Scheduling, case, formulation),
        arguments=with_defaults(scheduling, {**options, "maximize": True}),
        cost=cascade_cost(len(case.river), case.periods),
        quantity=case.quantity,
        readable=scheduling.readable,
    )


def advice_for(case: Case) -> str | None:
    """For a case on which the colony alone ends well short of the best schedule."""
    free = len(Scheduling(case, "corridor", [0]).bounds)
    if free <= _MOST_FREE_LEVELS and not case.memory_of_flows:
        return None
    cause = f"{free} free levels" if free > _MOST_FREE_LEVELS else "travel times or ramps"
    return (
        f"This case has {cause}, so the colony alone may end well short of the best schedule."
        " torchabc hydro is for comparing algorithms; for a plan, use torchabc plan."
    )


def run_cascade(
    job: Job, cells: list[Cell], execution: Execution, reference: bool
) -> Verdict | None:
    scheduling = job.problems[0].make([0])
    case, formulation = scheduling.case, scheduling.formulation
    settings = {"command": "hydro", "case": case.name, "formulation": formulation}
    settings |= search_settings(job, cells)
    settings |= {"reference": reference, "case_fingerprint": case.fingerprint()}
    with executed(job, cells, settings, execution) as finished:
        if finished is None:
            return None
        assessed = {
            label: {
                case.scenarios[scenario]: assess(case, formulation, scenario, x)
                for scenario, x in enumerate(finished.outcomes[0, number].x.split(len(job.seeds)))
            }
            for number, label in enumerate(job.algorithms)
        }
        columns = _COLUMNS + ("revenue",) * case.priced + ("objective",) * case.values_water
        rows = _rows(job, assessed, cells[0].options.max_evals)
        write_atomically(finished.folder / "results.csv", to_csv(columns, rows))
        bests = [(label, runs.best) for label, row in assessed.items() for runs in row.values()]
        write_schedules(finished.folder / "schedule.csv", bests)

        references = reference_schedules(case, [best for _, best in bests]) if reference else {}
        if references:
            labelled = [("reference", schedule) for schedule in references.values()]
            write_schedules(finished.folder / "reference.csv", labelled)
        winners = [
            min(
                ((label, row[name].best) for label, row in assessed.items()),
                key=lambda w: w[1].rank,
            )
            for name in case.scenarios
        ]
        warnings = curve_warnings(winners)
        summary = finished.summary | _statistics(case, assessed, winners, references)
        summary |= {"schedules": describe_schedules(bests), "warnings": [*case.warnings, *warnings]}
        write_json(finished.folder / "summary.json", summary)
        panels = [_log_gaps(job, finished, references.get(w.scenario, w)) for _, w in winners]
        findings = Findings(case, winners, summary)
        write_cascade_page(finished.folder, findings, panels)
        return Verdict(
            finished.folder, not summary["infeasible"], terminal_blocks(findings), warnings
        )


def _rows(job: Job, assessed: Assessed, evals: int) -> Iterator[dict[str, Any]]:
    for label, row in assessed.items():
        for scenario, runs in row.items():
            for run, seed in enumerate(job.seeds):
                energy, violation = float(runs.energy_gwh[run]), float(runs.violation[run])
                cells = label, scenario, run, seed, energy, violation == 0, violation, evals
                revenue = None if runs.revenue is None else float(runs.revenue[run])
                yield dict(zip(_COLUMNS, cells, strict=True)) | {
                    "revenue": revenue,
                    "objective": float(runs.objective[run]),
                }


def _statistics(
    case: Case,
    assessed: Assessed,
    winners: list[tuple[str, Schedule]],
    references: Mapping[str, Schedule],
) -> dict[str, Any]:
    def sample(runs: Runs) -> Sample:
        return Sample(runs.objective.numpy(), runs.violation.numpy(), maximize=True)

    statistics = analyse(
        {name: {a: sample(row[name]) for a, row in assessed.items()} for name in case.scenarios}
    )
    found: dict[str, Any] = {
        "objective": case.quantity,
        "statistics": statistics,
        "energy_over_scenarios": {label: _spread(row) for label, row in assessed.items()},
        "infeasible": {
            schedule.scenario: {"proof": proof_of_infeasibility(case, scenario)}
            for scenario, (_, schedule) in enumerate(winners)
            if not schedule.feasible
        },
        "notes": [FORESIGHT] + [NOT_A_PROOF] * bool(references),
    }
    if references:
        known = {
            name: best.objective if best.feasible else None for name, best in references.items()
        }
        found[f"reference_{found['objective']}"] = known
        for name, row in statistics["problems"].items():
            for cell in row.values():
                for measure in ("best", "median"):
                    cell[f"gap_{measure}_percent"] = _gap_percent(known[name], cell[measure])
    return found


def _gap_percent(reference: Any, value: Any) -> Any:
    if reference is None or value is None:
        return None
    return 100 * (reference - value) / (abs(reference) or 1.0)


def _spread(row: Mapping[str, Runs]) -> dict[str, Any]:
    energies = [runs.best.energy_gwh for runs in row.values() if runs.best.feasible]
    spread = {"scenarios": len(row), "feasible": len(energies)}
    if not energies:
        return spread | dict.fromkeys(["mean", *_QUANTILES])
    quantiles = {name: float(np.quantile(energies, share)) for name, share in _QUANTILES.items()}
    return spread | {"mean": float(np.mean(energies))} | quantiles


def _log_gaps(job: Job, finished: Finished, best: Schedule) -> Panel:
    """Each run's distance from the best known schedule, in TensorBoard and for a figure."""
    scenario, runs = best.case.scenarios.index(best.scenario), len(job.seeds)
    title, curves = job.problems[0].title(scenario), {}
    for number, label in enumerate(job.algorithms):
        trace = finished.outcomes[0, number].trace
        values = usable(some_runs(trace, slice(scenario * runs, (scenario + 1) * runs)))
        gaps = np.log10(np.maximum(_gap_percent(best.objective, values), _LEAST_GAP_PERCENT))
        finished.board.add(number, trace.evals, spread_curves(f"{title}/{GAP}", gaps))
        curves[label] = trace.evals, gaps
    shown = best.scenario if len(best.case.scenarios) > 1 else best.case.name
    return Panel(shown, "log10 of % below the best known", curves)
