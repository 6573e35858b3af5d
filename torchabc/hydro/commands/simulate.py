"""The job behind `torchabc simulate`."""

from pathlib import Path

from torchabc.files import write_atomically
from torchabc.hydro.commands.schedules import (
    Verdict,
    curve_warnings,
    describe_schedules,
    write_schedules,
)
from torchabc.hydro.hindcast import Hindcast, Recorded, hindcasts
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.pages.hindcast_page import error_table, record_figure
from torchabc.hydro.pages.input_tables import TITLE, input_tables
from torchabc.hydro.pages.schedule_page import schedule_sections
from torchabc.hydro.pages.schedule_tables import breach_table, overview_table, plant_table
from torchabc.hydro.reading.levels import Operation
from torchabc.optimize.tensor_file import fingerprint
from torchabc.reports.page import Alert, Section, write_page
from torchabc.reports.tables import settings_table
from torchabc.spreadsheet import to_csv
from torchabc.study.execution import summary_head
from torchabc.study.folder import claimed, new_folder, write_json, write_record


def run_simulation(
    case: Case, operations: list[Operation], recorded: Recorded, out: Path | None
) -> Verdict:
    schedules = [
        (label, Simulation(case, [scenario], levels[None]).schedule(0))
        for label, scenario, levels in operations
    ]
    settings = {
        "command": "simulate",
        "case": case.name,
        "case_fingerprint": case.fingerprint(),
        "levels_fingerprint": fingerprint({str(each[:2]): each.levels for each in operations}),
    }
    overview, compared = overview_table(schedules), hindcasts(schedules[0][1], recorded)
    errors = [error_table(compared)] if compared else []
    if compared:
        settings["record_fingerprint"] = fingerprint({str(c[:2]): c.recorded for c in compared})
    breaches = [
        breach_table(schedule, f"Limits broken ({label}, {schedule.scenario})")
        for label, schedule in schedules
        if not schedule.feasible
    ]
    folder, warnings = out or new_folder("simulate"), curve_warnings(schedules)
    with claimed(folder, settings):
        write_record(folder, settings)
        write_schedules(folder / "schedule.csv", schedules)
        summary = summary_head(settings, "cpu") | {"schedules": describe_schedules(schedules)}
        if compared:
            _write_comparison(folder / "comparison.csv", case, compared)
            summary["comparison"] = [
                {"plant": c.plant, "quantity": c.column, **c.errors()} for c in compared
            ]
        write_json(folder / "summary.json", summary | {"warnings": [*case.warnings, *warnings]})
        sections = [
            Section("Summary", [overview, *(breaches if len(schedules) > 1 else [])]),
            Section(
                "The model against the record",
                [*errors, record_figure(case, compared)] if compared else [],
            ),
            Section("Warnings", list(map(Alert, case.warnings))),
            *schedule_sections(schedules),
            Section(TITLE, input_tables(case.inputs)),
            Section("Settings", [settings_table(summary)]),
        ]
        write_page(folder, case.name, sections)
    plants = [plant_table(schedules[0][1], "Plants")] if len(schedules) == 1 else []
    return Verdict(folder, not breaches, [overview, *plants, *breaches, *errors], warnings)


def _write_comparison(path: Path, case: Case, compared: list[Hindcast]) -> None:
    columns = "plant", "quantity", "period", "start", "simulated", "recorded"
    rows = (
        dict(zip(columns, (plant, column, period + 1, start, *pair), strict=True))
        for plant, column, *values in compared
        for period, (start, *pair) in enumerate(
            zip(case.calendar.edges[:-1], *(each.tolist() for each in values), strict=True)
        )
    )
    write_atomically(path, to_csv(columns, rows))
