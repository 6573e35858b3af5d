"""Figures of mean ranks: the critical-difference diagram, and a sweep's curves and heat maps."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchabc.reports.drawing import GREY, Picture, colour, draw, drawable

Points = Mapping[str, Mapping[str, str]]  # an algorithm's labels in a sweep, with their values


def critical_difference(
    ranks: Mapping[str, float], difference: float, labels: Sequence[str]
) -> Picture:
    """`labels` are all algorithms, with any that have no rank, in the order of their colours."""
    caption = (
        "Mean ranks. A bar joins algorithms that Nemenyi's test cannot tell apart, because they"
        f" differ by less than the critical difference (CD) of {difference:.2f}."
    )
    height = 1.5 + 0.22 * len(ranks) / 2 + 0.1 * len(_alike(sorted(ranks.values()), difference))
    painter = partial(_diagram, ranks, difference, labels)
    return draw("critical-difference", caption, [painter], size=(9, height))


def _alike(ordered: Sequence[float], difference: float) -> list[tuple[float, float]]:
    """The longest spans of ranks that are shorter than the difference."""
    ends = {max(r for r in ordered if r - low < difference): low for low in reversed(ordered)}
    return sorted(
        (low, high) for high, low in ends.items() if sum(low <= r <= high for r in ordered) > 1
    )


def _diagram(
    ranks: Mapping[str, float], difference: float, labels: Sequence[str], axes: Axes
) -> None:
    """As Demšar (2006) draws it."""
    ordered = sorted(ranks.items(), key=lambda pair: pair[1])
    count = len(ranks)
    spans, half = _alike(sorted(ranks.values()), difference), (count + 1) // 2
    right = max(count, 1 + difference)
    for row, span in enumerate(spans, start=1):
        axes.plot(span, [-0.45 * row] * 2, color="black", linewidth=4, zorder=3)
    top = 0.45 * len(spans) + 0.8
    for place, (label, rank) in enumerate(ordered):
        number = labels.index(label) + 1
        side, depth = (-1, top + place) if place < half else (1, top + count - 1 - place)
        edge = 1 if side < 0 else right
        axes.plot([rank, rank, edge], [0, -depth, -depth], color=colour(number - 1), clip_on=False)
        text = f"{drawable(label, f'algorithm {number}')} ({rank:.2f})"
        placing: dict[str, Any] = {"textcoords": "offset points", "va": "center"}
        axes.annotate(
            text, (edge, -depth), (5 * side, 0), ha="right" if side < 0 else "left", **placing
        )
    bottom = -top - half
    axes.plot([1, 1 + difference], [bottom] * 2, color=GREY, marker="|", clip_on=False)
    axes.text(1 + difference / 2, bottom - 0.25, "CD", color=GREY, ha="center", va="top")
    axes.set(xlim=(1, right), ylim=(bottom - 1, 0), yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.xaxis.tick_top()
    axes.spines["top"].set_visible(True)
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.grid(visible=False)


def sweep_figure(sweeps: Mapping[str, Points], ranks: Mapping[str, float]) -> Picture:
    """For each algorithm a curve over its one key, or a heat map for each pair of its keys."""
    panels, scale = [], (min(ranks.values()), max(ranks.values()))
    for number, (family, points) in enumerate(sweeps.items(), start=1):
        first, title = next(iter(points.values())), drawable(family, f"algorithm {number}")
        values = {key: list(dict.fromkeys(each[key] for each in points.values())) for key in first}
        keys = [key for key in values if len(values[key]) > 1] or list(values)[:1]
        grid = np.reshape([ranks[label] for label in points], [len(values[key]) for key in keys])
        for shown in itertools.combinations(range(len(keys)), min(2, len(keys))):
            means = grid.mean(tuple(set(range(len(keys))) - set(shown)))
            ticks = {keys[axis]: values[keys[axis]] for axis in shown}
            panels.append(
                partial(_curve if means.ndim == 1 else _heat_map, title, ticks, means, scale)
            )
    caption = (
        "The mean rank among all algorithms of the study; lower is better. With more than two keys,"
        " each map is a mean over the others."
    )
    return draw("sweep", caption, panels, 2 if len(panels) == 4 else 3)


def _shown(values: Sequence[str]) -> list[str]:
    return [drawable(value, f"no. {number}") for number, value in enumerate(values, start=1)]


def _curve(
    title: str,
    ticks: Mapping[str, list[str]],
    means: np.ndarray,
    scale: tuple[float, float],
    axes: Axes,
) -> None:
    ((key, values),) = ticks.items()
    axes.plot(means, marker="o", color=colour(0))
    axes.set_xticks(range(len(values)), _shown(values))
    axes.set(title=title, xlabel=key, ylabel="mean rank", ylim=(scale[0] - 0.3, scale[1] + 0.3))


def _heat_map(
    title: str,
    ticks: Mapping[str, list[str]],
    means: np.ndarray,
    scale: tuple[float, float],
    axes: Axes,
) -> None:
    (across, columns), (up, rows) = ticks.items()
    axes.imshow(means.T, "viridis_r", vmin=scale[0], vmax=scale[1], aspect="auto", origin="lower")
    for (column, row), rank in np.ndenumerate(means):
        shade = "white" if rank > sum(scale) / 2 else "black"
        axes.text(column, row, f"{rank:.2f}", ha="center", va="center", color=shade)
    axes.set_xticks(range(len(columns)), _shown(columns))
    axes.set_yticks(range(len(rows)), _shown(rows))
    axes.set(title=title, xlabel=across, ylabel=up)
    axes.grid(visible=False)
