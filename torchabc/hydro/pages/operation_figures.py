"""A rule's target levels, and how it and the baselines did."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from torchabc.hydro.model.case import Case
from torchabc.hydro.operating.judging import FORESIGHT, RULE, Operation
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.pages.schedule_figures import (
    BLUE,
    ORANGE,
    SKY,
    date_edges,
    finish,
    plant_label,
)
from torchabc.reports.drawing import GREY, Picture, colour, draw, drawable

_MOST_NAMED = 40  # scenarios along an axis


def target_levels(case: Case, rule: Rule) -> dict[str, Tensor]:
    """[periods + 1], by reservoir. A target past a limit is shown at that limit."""
    found = {}
    for place in case.file_order:
        own, data = rule.plants[place], case.river[place].data
        if own.steering is not None:
            least, most = own.storage_hm3
            storage = least + (most - least) * data.days.new_tensor(own.steering.target)
            low, high = (data.from_start(edge)[:, 0, 0] for edge in data.level_range())
            found[own.name] = data.storage_curve.inverse().extended(storage).clamp(low, high)
    return found


def rule_curves(case: Case, operation: Operation) -> Picture:
    edges, schedules = date_edges(case), list(operation.schedules[RULE].values())

    def panel(name: str, target: Tensor, axes: Axes) -> None:
        plant = case.plant_names.index(name)
        paths = np.array(
            [[s.columns["level_start_m"][plant, 0], *s.levels[plant].tolist()] for s in schedules]
        )
        least, low, median, high, most = np.quantile(paths, [0, 0.1, 0.5, 0.9, 1], axis=0)
        axes.fill_between(
            edges, least, most, color=GREY, alpha=0.15, linewidth=0, label="all scenarios"
        )
        axes.fill_between(edges, low, high, color=SKY, alpha=0.45, linewidth=0, label="10% to 90%")
        axes.plot(edges, median, color=BLUE, label="median")
        axes.plot(edges, target.numpy(), "--", color=ORANGE, linewidth=2, label="target")
        finish(axes, plant_label(case, plant), "m")

    panels = [partial(panel, *pair) for pair in target_levels(case, operation.rule).items()]
    return draw("rule", "The target levels, and the levels that the rule produced.", panels)


def scenario_results(case: Case, operation: Operation) -> Picture:
    names, schedules = operation.held_out, operation.schedules
    values = {m: np.array([own[name].objective for name in names]) for m, own in schedules.items()}
    unit, places = "money" if case.priced else "GWh", np.arange(len(names))

    def panel(title: str, figures: dict[str, np.ndarray], axes: Axes) -> None:
        for number, (method, figure) in enumerate(figures.items()):
            kept = np.array([schedules[method][name].feasible for name in names])
            axes.plot(
                places[kept], figure[kept], "o", color=colour(number), markersize=4, label=method
            )
            axes.plot(places[~kept], figure[~kept], "x", color=colour(number))
        shown = places[:: 1 + len(names) // _MOST_NAMED]
        labels = [drawable(names[n], f"no. {n + 1}") for n in shown]
        axes.set_xticks(shown, labels, rotation=90, fontsize=7)
        axes.set(title=title, ylabel=unit)

    panels = [partial(panel, "Objective", values)]
    if FORESIGHT in values:
        short = {m: values[FORESIGHT] - own for m, own in values.items() if m != FORESIGHT}
        panels.append(partial(panel, "Short of foresight by", short))
    caption = "Each held-out scenario. A cross marks one in which a limit was broken."
    return draw("held-out", caption, panels, shared_legend=True)
