"""The page, figures and table files of a comparison."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchabc.files import write_atomically
from torchabc.optimize.curves import log_distance, usable
from torchabc.study.execution import Finished
from torchabc.study.job import Job
from torchabc.study.reports.comparison_figures import Panel, box_plots, convergence
from torchabc.study.reports.comparison_tables import main_table
from torchabc.study.reports.page import Section, write_page
from torchabc.study.reports.tables import Table, settings_table

_ZERO_NOTE = (
    "An error of exactly 0 is drawn at the rounding error of the optimum; for an optimum of 0, at"
    " 1e-16 or at the least error that the run had reached before."
)


def write_comparison_page(
    job: Job, finished: Finished, summary: Mapping[str, Any], tables: Sequence[Table]
) -> None:
    main = main_table(summary["statistics"])
    write_atomically(finished.folder / "table.md", main.markdown())
    write_atomically(finished.folder / "table.tex", main.latex())
    panels = [_panel(job, finished, number) for number in range(len(job.subjects))]
    details, *ranks = tables
    sections = [
        Section("Results", [main, *ranks]),
        Section("Convergence", [convergence(panels), _ZERO_NOTE]),
        Section("Spread", [box_plots(panels)]),
        Section(details.title, [details]),
        Section("Settings", [settings_table(summary)]),
    ]
    write_page(finished.folder, f"Bee colonies compared over {len(job.seeds)} runs", sections)


def _panel(job: Job, finished: Finished, number: int) -> Panel:
    subject = job.subjects[number]
    traces = {
        label: finished.outcomes[number, algorithm].trace
        for algorithm, label in enumerate(job.algorithms)
    }
    values = {label: usable(trace) for label, trace in traces.items()}
    quantity = "value"
    if subject.optimum is not None or not any(np.any(each < 0) for each in values.values()):
        quantity = "log10 of the " + ("value" if subject.optimum is None else "error")
        values = {
            label: log_distance(each, subject.optimum or 0.0) for label, each in values.items()
        }
    return Panel(subject.name, quantity, {a: (traces[a].evals, values[a]) for a in traces})
