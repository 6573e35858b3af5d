"""The job behind `torchabc operate`."""

import hashlib
import time
from pathlib import Path
from typing import Any, NamedTuple

from torchabc.colony.ranking import Scores, best_index
from torchabc.files import write_atomically
from torchabc.hydro.commands.schedules import Verdict, describe_schedules, write_schedules
from torchabc.hydro.commands.stored_rounds import stored_in
from torchabc.hydro.model.case import Case
from torchabc.hydro.operating.baselines import count_steps
from torchabc.hydro.operating.fitting import RuleFitting
from torchabc.hydro.operating.judging import COLUMNS, judge
from torchabc.hydro.operating.refining import Finishing
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.pages.operation_page import terminal_blocks, write_operation_page
from torchabc.hydro.planning.polishing import crew_of
from torchabc.spreadsheet import to_csv
from torchabc.study.batching import Cell, Execution
from torchabc.study.costs import rule_cost
from torchabc.study.execution import executed, summary_head
from torchabc.study.folder import claimed, new_folder, write_json, write_record
from torchabc.study.identity import search_settings
from torchabc.study.job import Job, StudyProblem
from torchabc.study.progress import Meter


class Trial(NamedTuple):
    """What a rule is tried on. The baselines may be added later, in the same folder."""

    case: Case
    held_out: list[int]
    baselines: bool

    def settings(self) -> dict[str, Any]:
        return {
            "command": "operate",
            "case": self.case.name,
            "hold_out": [self.case.scenarios[scenario] for scenario in self.held_out],
            "case_fingerprint": self.case.fingerprint(),
        }


def fitting_problem(fitting: RuleFitting, max_evals: int) -> StudyProblem:
    case = fitting.case
    return StudyProblem(
        name="rule",
        groups=["rule"],
        make=lambda rows: fitting,
        arguments={"maximize": True, "max_evals": max_evals, "x0": fitting.x0},
        cost=rule_cost(len(case.river), case.periods, len(case.scenarios)),
        quantity="training_objective",
    )


def run_fit(
    trial: Trial, kind: str, job: Job, cells: list[Cell], execution: Execution
) -> Verdict | None:
    fitting, started = job.problems[0].make([0]), time.monotonic()
    settings = trial.settings() | {"kind": kind} | search_settings(job, cells)
    with executed(job, cells, settings, execution) as finished:
        if finished is None:
            return None
        x, trace, _ = finished.outcomes[0, 0]
        best = x[int(best_index(Scores(-trace.value[:, -1])))]
        finishing = Finishing(kind, cells[0].options.max_evals, job.seeds[0])
        with Meter("Refining", sum(finishing.steps.values()), execution.progress) as meter:
            store = stored_in(finished.folder, meter)
            rule, courses = finishing.rule_from(fitting, best, meter.advance, store)
        for stage, course in courses.items():
            curves = {f"rule/{stage}/training_objective": course.numpy()}
            finished.board.add(0, range(len(course)), curves)
        return _judged(trial, rule, finished.folder, finished.summary, execution, started)


def run_stored(trial: Trial, rule: Rule, execution: Execution) -> Verdict:
    digest, started = hashlib.sha256(rule.model_dump_json().encode()).hexdigest(), time.monotonic()
    settings, folder = (
        trial.settings() | {"rule_fingerprint": digest},
        execution.out or new_folder("operate"),
    )
    with claimed(folder, settings):
        write_record(folder, settings)
        (folder / "state").mkdir(exist_ok=True)
        return _judged(trial, rule, folder, summary_head(settings, "cpu"), execution, started)


def _judged(
    trial: Trial,
    rule: Rule,
    folder: Path,
    summary: dict[str, Any],
    execution: Execution,
    started: float,
) -> Verdict:
    case, held_out, baselines = trial
    rule.save(folder / "rule.json")
    with (
        Meter(
            "Baselines", count_steps(case.only(held_out)) * baselines, execution.progress
        ) as meter,
        crew_of(execution.workers, meter.advance) as crew,
    ):
        operation = judge(case, rule, held_out, baselines, crew, stored_in(folder, meter))
    labelled = [(m, each) for m, own in operation.schedules.items() for each in own.values()]
    write_atomically(folder / "operation.csv", to_csv(COLUMNS, operation.rows))
    write_schedules(folder / "schedule.csv", labelled)
    summary = summary | {
        "statistics": operation.statistics,
        "schedules": describe_schedules(labelled),
    }
    summary |= {"warnings": list(case.warnings), "seconds": time.monotonic() - started}
    write_json(folder / "summary.json", summary)
    write_operation_page(folder, case, operation, summary)
    return Verdict(folder, True, terminal_blocks(case, operation, summary["statistics"]), [])
