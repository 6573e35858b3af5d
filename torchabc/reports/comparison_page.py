"""The page, figures and table files of a comparison."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchabc.colony.history import Trace
from torchabc.files import write_atomically
from torchabc.optimize.curves import log_distance, usable
from torchabc.reports.comparison_figures import Panel, box_plots, convergence, target_curves
from torchabc.reports.comparison_tables import ByGroup, main_table
from torchabc.reports.page import Section, write_page
from torchabc.reports.tables import Table, settings_table

_ZERO_NOTE = (
    "An error of exactly 0 is drawn at the rounding error of the optimum; for an optimum of 0, at"
    " 1e-16 or at the least error that the run had reached before."
)


class Course(NamedTuple):
    """How each algorithm's runs went on one problem."""

    problem: str
    optimum: float | None
    traces: Mapping[str, Trace]


def write_comparison_page(
    folder: Path,
    courses: Sequence[Course],
    summary: Mapping[str, Any],
    tables: Sequence[Table],
    targets: ByGroup,
) -> None:
    main = main_table(summary["statistics"])
    write_atomically(folder / "table.md", main.markdown())
    write_atomically(folder / "table.tex", main.latex())
    panels = [_panel(*course) for course in courses]
    details, *ranks = tables
    sections = [
        Section("Targets", [ranks.pop(), target_curves(targets)] if targets else []),
        Section("Results", [main, *ranks]),
        Section("Convergence", [convergence(panels), _ZERO_NOTE]),
        Section("Spread", [box_plots(panels)]),
        Section(details.title, [details]),
        Section("Settings", [settings_table(summary)]),
    ]
    write_page(folder, f"Bee colonies compared over {summary['settings']['runs']} runs", sections)


def _panel(problem: str, optimum: float | None, traces: Mapping[str, Trace]) -> Panel:
    values = {label: usable(trace) for label, trace in traces.items()}
    quantity = "value"
    if optimum is not None or not any(np.any(each < 0) for each in values.values()):
        quantity = "log10 of the " + ("value" if optimum is None else "error")
        values = {label: log_distance(each, optimum or 0.0) for label, each in values.items()}
    return Panel(problem, quantity, {a: (traces[a].evals, values[a]) for a in traces})
