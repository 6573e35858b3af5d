"""The page of a comparison, and its figures of convergence."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullFormatter

from torchabc.colony.history import Trace
from torchabc.optimize.curves import log_distance, quartiles, usable
from torchabc.reports.comparison_tables import (
    ByGroup,
    Shares,
    all_labels,
    main_table,
    rank_tables,
    target_table,
)
from torchabc.reports.drawing import COLOURS, GREY, Picture, colour, draw, drawable
from torchabc.reports.page import Alert, Block, Section, write_page
from torchabc.reports.rank_figures import critical_difference, sweep_figure
from torchabc.reports.tables import Table, settings_table

_ZERO_NOTE = (
    "An error of exactly 0 is drawn at the rounding error of the optimum; for an optimum of 0, at"
    " 1e-16 or at the least error that any run had on that problem, if that is lower."
)


class Panel(NamedTuple):
    title: str
    quantity: str
    curves: Mapping[str, tuple[Sequence[int], np.ndarray]]  # evals and [runs, marks], by algorithm


def _columns(panels: Sequence[Panel]) -> int:
    return 4 if len(panels) > 6 else 2 if len(panels) == 4 else 3


def convergence(panels: Sequence[Panel]) -> Picture:
    caption = (
        "The best so far: the median of the feasible runs, and the band between the quartiles."
    )
    painters = [partial(_curves, panel, number) for number, panel in enumerate(panels, start=1)]
    return draw("convergence", caption, painters, _columns(panels), shared_legend=True)


def box_plots(panels: Sequence[Panel]) -> Picture:
    painters = [partial(_boxes, panel, number) for number, panel in enumerate(panels, start=1)]
    return draw("box-plots", "The final results of the feasible runs.", painters, _columns(panels))


def target_curves(groups: ByGroup) -> Picture:
    panels = [partial(_shares, name, row) for name, row in groups.items()]
    return draw("targets", "The share of targets hit so far.", panels, shared_legend=True)


def _shares(name: str, row: Mapping[str, Shares], axes: Axes) -> None:
    for place, (label, (evals, share)) in enumerate(zip(_labels(row), row.values(), strict=True)):
        axes.step(evals, share, where="post", **_line(place, label, evals))
    axes.set(title=name, xscale="log", xlabel="evaluations", ylabel="share", ylim=(-0.02, 1.02))
    # The usual labels of a logarithmic axis are formulas, which the figures leave as they are.
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _line(place: int, label: str, evals: Sequence[int]) -> dict[str, Any]:
    return {
        "linestyle": ("-", "--", ":", "-.")[place // len(COLOURS) % 4],
        "marker": "o" if len(evals) == 1 else "",
        "color": colour(place),
        "linewidth": 1.4,
        "label": f" {label}",  # a legend leaves out labels that start with an underscore
    }


def _labels(algorithms: Iterable[str]) -> list[str]:
    return [drawable(label, f"algorithm {n}") for n, label in enumerate(algorithms, start=1)]


def _frame(axes: Axes, panel: Panel, number: int) -> None:
    axes.set(title=drawable(panel.title, f"no. {number}"), ylabel=panel.quantity)
    if all(np.isnan(values).all() for _, values in panel.curves.values()):
        axes.text(
            0.5, 0.5, "no finite, feasible run", ha="center", color=GREY, transform=axes.transAxes
        )
        axes.set_yticks([])


def _curves(panel: Panel, number: int, axes: Axes) -> None:
    for place, (label, (evals, values)) in enumerate(
        zip(_labels(panel.curves), panel.curves.values(), strict=True)
    ):
        lower, median, upper = quartiles(values)
        axes.fill_between(evals, lower, upper, color=colour(place), alpha=0.18, linewidth=0)
        axes.plot(evals, median, **_line(place, label, evals))
    axes.set_xlabel("evaluations")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    _frame(axes, panel, number)


def _boxes(panel: Panel, number: int, axes: Axes) -> None:
    finals = [values[~np.isnan(values[:, -1]), -1] for _, values in panel.curves.values()]
    drawn = axes.boxplot(
        finals, patch_artist=True, medianprops={"color": "black"}, flierprops={"markersize": 3}
    )
    for place, box in enumerate(drawn["boxes"]):
        box.set(facecolor=colour(place), alpha=0.7)
    axes.set_xticks(range(1, len(finals) + 1), _labels(panel.curves), rotation=35, ha="right")
    axes.grid(axis="x", visible=False)
    _frame(axes, panel, number)


class Course(NamedTuple):
    """How each algorithm's runs went on one problem."""

    problem: str
    optimum: float | None
    traces: Mapping[str, Trace]


def write_comparison_page(
    folder: Path,
    courses: Sequence[Course],
    summary: Mapping[str, Any],
    details: Table,
    effort: Table,
    targets: ByGroup,
) -> None:
    statistics, sweeps = summary["statistics"], summary["sweep"]
    ranks = statistics["mean_ranks"]
    sweeps = {family: points for family, points in sweeps.items() if points.keys() <= ranks.keys()}
    panels = [_panel(course, statistics["dims"][course.problem]) for course in courses]
    results: list[Block] = [main_table(statistics), *rank_tables(statistics)]
    if len(ranks) > 1 and len(courses) > 1:
        difference = statistics["critical_difference"]
        results.append(critical_difference(ranks, difference, all_labels(statistics)))
    sections = [
        Section("Warnings", list(map(Alert, summary["warnings"]))),
        Section("Targets", [target_table(targets), target_curves(targets)] if targets else []),
        Section("Sweep", [sweep_figure(sweeps, ranks)] if sweeps else []),
        Section("Results", results),
        Section("Convergence", [convergence(panels), _ZERO_NOTE]),
        Section("Spread", [box_plots(panels)]),
        Section(details.title, [details]),
        Section(effort.title, [effort]),
        Section("Settings", [settings_table(summary)]),
    ]
    write_page(folder, f"Algorithms compared over {summary['settings']['runs']} runs", sections)


def _panel(course: Course, dim: int) -> Panel:
    problem, optimum, traces = course
    title = problem if problem.endswith(f"(D={dim})") else f"{problem} (D={dim})"
    # From where all have a first population: a single first point would stretch the axis.
    start = max(trace.evals[0] for trace in traces.values())
    evals = {label: [e for e in trace.evals if e >= start] for label, trace in traces.items()}
    values = {label: usable(trace)[:, -len(evals[label]) :] for label, trace in traces.items()}
    quantity = "value"
    if optimum is not None or not any(np.any(each < 0) for each in values.values()):
        quantity = "log10 of the " + ("value" if optimum is None else "error")
        values = _log_errors(values, optimum or 0.0)
    return Panel(title, quantity, {a: (evals[a], values[a]) for a in traces})


def _log_errors(values: Mapping[str, np.ndarray], optimum: float) -> dict[str, np.ndarray]:
    """All exact hits get one height, so that they show no spread and lie above no other run."""
    logs = {label: log_distance(each, optimum) for label, each in values.items()}
    lowest = np.fmin.reduce(np.concatenate(list(logs.values()), axis=None))
    return {label: np.where(values[label] == optimum, lowest, logs[label]) for label in logs}
