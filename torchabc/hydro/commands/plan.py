"""The job behind `torchabc plan`."""

import time
from typing import Any

import numpy as np

from torchabc.hydro.commands.schedules import (
    Verdict,
    curve_warnings,
    describe_schedules,
    write_schedules,
)
from torchabc.hydro.commands.stored_rounds import stored_in
from torchabc.hydro.model.balance import proof_of_infeasibility
from torchabc.hydro.model.limits import Conflict
from torchabc.hydro.pages.plan_page import terminal_blocks, write_plan_page
from torchabc.hydro.pages.plan_words import Findings, assumptions, limit_costs
from torchabc.hydro.planning import rounds
from torchabc.hydro.planning.polishing import crew_of
from torchabc.hydro.planning.rounds import Planned
from torchabc.study.batching import Cell, Execution
from torchabc.study.board import some_runs
from torchabc.study.execution import Finished, executed
from torchabc.study.folder import write_json
from torchabc.study.identity import search_settings
from torchabc.study.job import Job
from torchabc.study.progress import Meter

LABEL = "plan"


def run_plan(job: Job, cells: list[Cell], execution: Execution) -> Verdict | None:
    case, runs, started = job.problems[0].make([0]).case, len(job.seeds), time.monotonic()
    settings = {"command": "plan", "case": case.name, **search_settings(job, cells)}
    settings["case_fingerprint"] = case.fingerprint()
    with executed(job, cells, settings, execution) as finished:
        if finished is None:
            return None
        x, plans = finished.outcomes[0, 0].x.unflatten(0, (-1, runs)), list[Planned]()
        steps = rounds.STEPS * len(rounds.batches(case, runs))
        with (
            Meter("Polishing", steps, execution.progress) as meter,
            crew_of(execution.workers, meter.advance) as crew,
        ):
            for planned in rounds.plan_scenarios(case, x, crew, stored_in(finished.folder, meter)):
                _show(finished, job.problems[0].title(len(plans)), planned)
                plans.append(planned)

        labelled = [(LABEL, planned.schedule) for planned in plans]
        write_schedules(finished.folder / "schedule.csv", labelled)
        warnings = curve_warnings(labelled) + _unvalued(plans)
        summary = finished.summary | _summary(plans, finished, runs)
        summary |= {"schedules": describe_schedules(labelled), "notes": assumptions(case)}
        summary |= {"warnings": [*case.warnings, *warnings], "seconds": time.monotonic() - started}
        write_json(finished.folder / "summary.json", summary)
        findings = Findings(case, plans, summary)
        write_plan_page(finished.folder, findings)
        return Verdict(
            finished.folder, not summary["infeasible"], terminal_blocks(findings), warnings
        )


def _show(finished: Finished, title: str, planned: Planned) -> None:
    """In TensorBoard, against the number of linear programs."""
    objective, violation = planned.course.numpy().T
    curves = {f"{title}/polish/objective": np.where(violation == 0, objective, np.nan)}
    curves[f"{title}/polish/violation"] = violation
    finished.board.add(0, list(range(len(objective))), curves)


def _unvalued(plans: list[Planned]) -> list[str]:
    return [
        f"scenario {schedule.scenario!r}: the water values could not be computed, and are left"
        " empty"
        for schedule, *_ in plans
        if schedule.feasible and schedule.columns["water_value"].isnan().any()
    ]


def _summary(plans: list[Planned], finished: Finished, runs: int) -> dict[str, Any]:
    objective, stages, costs, infeasible = {}, {}, {}, {}
    for number, planned in enumerate(plans):
        schedule, name = planned.schedule, planned.schedule.scenario
        trace = some_runs(finished.outcomes[0, 0].trace, slice(number * runs, (number + 1) * runs))
        first = min(zip(trace.violation[:, 0].tolist(), (-trace.value[:, 0]).tolist(), strict=True))
        ranks = {"random": first, "colony": planned.unpolished.rank, "polished": schedule.rank}
        stages[name] = {k: {"objective": -cost, "violation": v} for k, (v, cost) in ranks.items()}
        objective[name] = schedule.objective
        costs[name] = [cost._asdict() for cost in limit_costs(planned)]
        if not schedule.feasible:
            proof = proof_of_infeasibility(schedule.case, number)
            infeasible[name] = {
                "proof": proof,
                "conflicts": list(map(_described, planned.conflicts)),
            }
    return {
        "objective": objective,
        "stages": stages,
        "limit_costs": costs,
        "infeasible": infeasible,
    }


def _described(conflict: Conflict) -> dict[str, Any]:
    easings = {"alone": conflict.alone, "together": conflict.together}
    return conflict._asdict() | {name: each and each._asdict() for name, each in easings.items()}
