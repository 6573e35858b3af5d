"""`torchabc simulate`."""

from pathlib import Path

from torchabc.files import to_csv, write_atomically
from torchabc.hydro.commands.outputs import Verdict, curve_warnings, write_findings
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Simulation
from torchabc.hydro.pages.simulation_page import terminal_blocks, write_simulation_page
from torchabc.hydro.reading.case_file import load_case
from torchabc.hydro.search.solving import settings_for
from torchabc.hydro.simulation import Hindcast, hindcasts, read_given, read_recorded
from torchabc.optimize.tensor_file import fingerprint
from torchabc.study.execution import FolderRunner


def run_simulate(
    name: str,
    levels: Path | None,
    outflows: Path | None,
    records: tuple[Path | None, Path | None],
    runner: FolderRunner,
) -> Verdict:
    """`records` are those of the levels and of the energy."""
    file = levels or outflows
    if file is None or (levels and outflows):
        raise ValueError("give either LEVELS or --outflows")
    case = load_case(name)
    recorded, given = read_recorded(case, *records), read_given(case, file, outflows is not None)
    if recorded and len(given) > 1:
        raise ValueError(f"{file} holds {len(given)} schedules; a record needs one")
    schedules = [
        (label, Simulation(case, [scenario], ends[None]).schedule(0))
        for label, scenario, ends in given
    ]
    compared, warnings = hindcasts(schedules[0][1], recorded), curve_warnings(schedules)
    settings, findings = settings_for("simulate", case), {}
    settings["levels_fingerprint"] = fingerprint({str(each[:2]): each.levels for each in given})
    if compared:
        settings["record_fingerprint"] = fingerprint({str(c[:2]): c.recorded for c in compared})
    runner.begin(settings, inputs=[file, *(record for record in records if record)])
    if compared:
        _write_comparison(runner.folder / "comparison.csv", case, compared)
        findings["comparison"] = [
            {"plant": c.plant, "quantity": c.column, **c.errors()} for c in compared
        ]
    summary = write_findings(runner, schedules, warnings, **findings)
    write_simulation_page(runner.folder, schedules, compared, summary)
    feasible = all(schedule.feasible for _, schedule in schedules)
    return Verdict(runner.folder, feasible, terminal_blocks(schedules, compared), warnings)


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
