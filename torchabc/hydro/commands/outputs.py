"""What all river commands write."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchabc.files import to_csv, write_atomically
from torchabc.hydro.model.schedule import Schedule
from torchabc.reports.tables import Table
from torchabc.study.execution import FolderRunner

Labelled = Sequence[tuple[str, Schedule]]


class Verdict(NamedTuple):
    folder: Path
    feasible: bool
    blocks: list[str | Table]  # for the terminal
    warnings: list[str]


def write_findings(
    runner: FolderRunner, schedules: Labelled, warnings: Sequence[str], **findings: Any
) -> dict[str, Any]:
    """schedule.csv, and summary.json, whose content it gives."""
    write_schedules(runner.folder / "schedule.csv", schedules)
    warnings = list(dict.fromkeys([*runner.warnings, *warnings]))
    return runner.write_summary(**findings, schedules=_described(schedules), warnings=warnings)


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
                    cells = ((name, values[place][period]) for name, values in columns.items())
                    yield row | {name: None if math.isnan(cell) else cell for name, cell in cells}

    write_atomically(path, to_csv([*labels, *schedules[0][1].columns], rows()))


def _described(schedules: Labelled) -> list[dict[str, Any]]:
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
            **_costs(schedule),
            "peak_outflow_m3s": dict(
                zip(
                    schedule.case.plant_names,
                    schedule.columns["outflow_m3s"].amax(1).tolist(),
                    strict=True,
                )
            ),
        }
        for algorithm, schedule in schedules
    ]


def _costs(schedule: Schedule) -> dict[str, Any]:
    shortfalls = [each._asdict() for each in schedule.shortfalls]
    return {"cost": schedule.cost, "shortfalls": shortfalls} if schedule.case.has_costs else {}


def curve_warnings(schedules: Labelled) -> list[str]:
    return [
        f"scenario {schedule.scenario!r}: " * (len(schedule.case.scenarios) > 1) + warning
        for _, schedule in schedules
        for warning in schedule.warnings
    ]
