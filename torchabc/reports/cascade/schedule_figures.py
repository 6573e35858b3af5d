"""A planner's figures."""

from collections.abc import Sequence
from datetime import date
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from torch import Tensor

from torchabc.hydro.case import Case
from torchabc.hydro.schedule import Schedule
from torchabc.reports.drawing import COLOURS, GREY, Picture, colour, draw, drawable

BLUE, ORANGE, GREEN, _, SKY, RED, BLACK, _ = COLOURS
# A limit this many times above all values would flatten the curves, and is left out.
_FAR_ABOVE = 2.5


def _edges(case: Case) -> np.ndarray:
    start: date = case.calendar.start
    return np.asarray(date2num(start) + np.cumsum([0, *case.calendar.days]))


def _plant_name(case: Case, plant: int) -> str:
    return drawable(case.plant_names[plant], f"plant {plant + 1}")


def _finish(axes: Axes, title: str, unit: str) -> None:
    axes.xaxis_date()
    axes.set(title=title, ylabel=unit)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, fontsize=8)


def operation(name: str, schedule: Schedule, plant: int) -> Picture:
    """One plant's levels, flows and output."""
    case = schedule.case
    edges, label = _edges(case), _plant_name(case, plant)
    river = case.river_for([case.scenarios.index(schedule.scenario)])
    figures = river[case.file_order[plant]].data
    column = {key: values[plant].numpy() for key, values in schedule.columns.items()}

    def limit(axes: Axes, series: Tensor | None, text: str, tint: str, top: float = np.inf) -> None:
        if series is not None and series.any() and series.min() <= _FAR_ABOVE * top:
            values = series.flatten().numpy()
            axes.stairs(
                values, edges, baseline=None, color=tint, linestyle="--", label=text, zorder=3
            )

    def mark_breaches(axes: Axes, limits: tuple[str, ...]) -> None:
        own = (b for b in schedule.breaches if b.plant == case.plant_names[plant])
        for number, period in enumerate(
            sorted({b.period for b in own if b.limit.startswith(limits)})
        ):
            text = None if number else "limit missed"
            axes.axvspan(
                *edges[period - 1 : period + 1], color=RED, alpha=0.15, linewidth=0, label=text
            )

    def levels(axes: Axes) -> None:
        limit(axes, figures.level_max, "limits", GREY)
        limit(axes, figures.level_min, "_", GREY)
        axes.plot(
            edges, [column["level_start_m"][0], *column["level_end_m"]], color=BLUE, label="level"
        )
        mark_breaches(axes, ("level", "drawdown", "rise"))
        _finish(axes, f"{label}: level", "m")

    def flows(axes: Axes) -> None:
        turbine, outflow = column["turbine_m3s"], column["outflow_m3s"]
        axes.stairs(turbine, edges, fill=True, color=SKY, label="turbines")
        axes.stairs(outflow, edges, baseline=turbine, fill=True, color=ORANGE, label="spill")
        axes.stairs(column["inflow_m3s"], edges, baseline=None, color=BLACK, label="inflow")
        limit(axes, figures.outflow_min, "minimum outflow", RED)
        limit(axes, figures.outflow_max, "maximum outflow", GREY, outflow.max())
        mark_breaches(axes, ("outflow",))
        _finish(axes, f"{label}: flows", "m³/s")

    def output(axes: Axes) -> None:
        axes.stairs(column["power_mw"], edges, fill=True, color=GREEN, alpha=0.6, label="output")
        limit(axes, figures.power_min, "firm power", RED)
        limit(axes, figures.power_max, "capacity", GREY, column["power_mw"].max())
        mark_breaches(axes, ("power",))
        _finish(axes, f"{label}: output", "MW")

    return draw(name, f"Plant {plant + 1}: {case.plant_names[plant]}", [levels, flows, output])


def energy_by_plant(name: str, schedule: Schedule) -> Picture:
    case, energy = schedule.case, schedule.columns["energy_gwh"].numpy()
    names = [_plant_name(case, plant) for plant in range(len(energy))]
    tints = [colour(plant) for plant in range(len(energy))]

    def totals(axes: Axes) -> None:
        axes.bar_label(axes.barh(range(len(names)), energy.sum(1), color=tints), fmt=" {:,.0f}")
        axes.set_yticks(range(len(names)), names)
        axes.invert_yaxis()
        axes.margins(x=0.12)
        axes.grid(axis="y", visible=False)
        axes.set(title="Energy by plant", xlabel="GWh")

    def by_period(axes: Axes) -> None:
        below = np.zeros(case.periods)
        for own, tint in zip(energy, tints, strict=True):
            axes.stairs(below + own, _edges(case), baseline=below, fill=True, color=tint)
            below = below + own
        axes.xaxis_date()
        axes.set(title="Energy in each period", ylabel="GWh")

    return draw(name, "Energy by plant, in the order of the case file.", [totals, by_period])


def fan(schedules: Sequence[Schedule]) -> Picture:
    """The feasible scenarios' levels, and their energy."""
    case = schedules[0].case
    edges = _edges(case)

    def levels(plant: int, axes: Axes) -> None:
        start = float(schedules[0].columns["level_start_m"][plant, 0])
        paths = np.array([[start, *schedule.levels[plant].tolist()] for schedule in schedules])
        low, median, high = np.quantile(paths, [0.1, 0.5, 0.9], axis=0)
        axes.plot(edges, paths.T, color=GREY, linewidth=0.5, alpha=0.5)
        axes.fill_between(edges, low, high, color=SKY, alpha=0.35, linewidth=0, label="10% to 90%")
        axes.plot(edges, median, color=BLUE, linewidth=2, label="median")
        _finish(axes, f"{_plant_name(case, plant)}: level", "m")

    def exceedance(axes: Axes) -> None:
        energies = sorted((schedule.energy_gwh for schedule in schedules), reverse=True)
        shares = 100 * np.arange(1, len(energies) + 1) / len(case.scenarios)
        axes.plot(shares, energies, "o-", color=BLUE, markersize=3)
        axes.set(
            title="Energy", xlabel="% of all scenarios that reach it", ylabel="GWh", xlim=(0, 102)
        )

    plants = [partial(levels, plant) for plant in range(min(len(case.river), 17))]
    return draw("scenarios", "The fan of the feasible scenarios.", [exceedance, *plants])
