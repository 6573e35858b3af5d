"""schedule.csv, and the study behind `torchabc simulate`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchabc.files import write_atomically
from torchabc.hydro.case import Case
from torchabc.hydro.reading.levels import Operation
from torchabc.hydro.schedule import Schedule, Simulation
from torchabc.optimize.tensor_file import fingerprint
from torchabc.reports.cascade.input_tables import TITLE, input_tables
from torchabc.reports.cascade.schedule_page import schedule_sections
from torchabc.reports.cascade.schedule_tables import breach_table, overview_table, plant_table
from torchabc.reports.page import Alert, Section, write_page
from torchabc.reports.tables import Table, settings_table
from torchabc.spreadsheet import to_csv
from torchabc.study.execution import summary_head
from torchabc.study.folder import claimed, new_folder, write_json, write_record

Labelled = Sequence[tuple[str, Schedule]]


class Verdict(NamedTuple):
    folder: Path
    feasible: bool
    blocks: list[str | Table]  # for the terminal
    warnings: list[str]


def write_schedules(path: Path, schedules: Labelled) -> None:
    labels = ("algorithm", "scenario", "feasible", "plant", "period", "start", "days")

    def rows() -> Iterator[dict[str, Any]]:
        for algorithm, schedule in schedules:
            calendar = schedule.case.calendar
            periods = list(zip(calendar.edges, calendar.days, strict=False))
            columns = {name: values.tolist() for name, values in schedule.columns.items()}
            for place, plant in enumerate(schedule.case.plant_names):
                for period, (start, days) in enumerate(periods):
                    length = int(days) if days.is_integer() else days
                    head = algorithm, schedule.scenario, schedule.feasible, plant
                    row = dict(zip(labels, (*head, period + 1, start, length), strict=True))
                    yield row | {name: values[place][period] for name, values in columns.items()}

    write_atomically(path, to_csv([*labels, *schedules[0][1].columns], rows()))


def describe_schedules(schedules: Labelled) -> list[dict[str, Any]]:
    return [
        {
            "algorithm": algorithm,
            "scenario": schedule.scenario,
            "feasible": schedule.feasible,
            "energy_gwh": schedule.energy_gwh,
            **({} if schedule.revenue is None else {"revenue": schedule.revenue}),
            "objective": schedule.objective,
            "violation": schedule.violation,
            "breaches": [breach._asdict() for breach in schedule.breaches],
        }
        for algorithm, schedule in schedules
    ]


def curve_warnings(schedules: Labelled) -> list[str]:
    return [
        f"scenario {schedule.scenario!r}: " * (len(schedule.case.scenarios) > 1) + warning
        for _, schedule in schedules
        for warning in schedule.warnings
    ]


def run_simulation(case: Case, operations: list[Operation], out: Path | None) -> Verdict:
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
    overview = overview_table(schedules)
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
        write_json(folder / "summary.json", summary | {"warnings": [*case.warnings, *warnings]})
        sections = [
            Section("Summary", [overview, *(breaches if len(schedules) > 1 else [])]),
            Section("Warnings", list(map(Alert, case.warnings))),
            *schedule_sections(schedules),
            Section(TITLE, input_tables(case.inputs)),
            Section("Settings", [settings_table(summary)]),
        ]
        write_page(folder, case.name, sections)
    plants = [plant_table(schedules[0][1], "Plants")] if len(schedules) == 1 else []
    return Verdict(folder, not breaches, [overview, *plants, *breaches], warnings)
