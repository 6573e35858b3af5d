"""A planner's figures, and the sections of a page that show them."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule
from torchabc.hydro.pages.schedule_tables import binding_table, breach_table, plant_table
from torchabc.reports.drawing import COLOURS, GREY, Picture, colour, draw, drawable
from torchabc.reports.page import Alert, Section
from torchabc.reports.tables import Table

BLUE, ORANGE, GREEN, _, SKY, RED, BLACK, _ = COLOURS
# A limit this many times above all values would flatten the curves, and is left out.
_FAR_ABOVE = 2.5
_MOST_NARROW = 60  # periods that can be told apart in a narrow panel


def date_edges(case: Case) -> np.ndarray:
    start: date = case.calendar.start
    return np.asarray(date2num(start) + np.cumsum([0, *case.calendar.days]))


def plant_label(case: Case, plant: int) -> str:
    return drawable(case.plant_names[plant], f"plant {plant + 1}")


def finish(axes: Axes, title: str, unit: str) -> None:
    axes.xaxis_date()
    axes.set(title=title, ylabel=unit)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize=8)


def operation(name: str, schedule: Schedule, plant: int) -> Picture:
    """One plant's levels, flows and output."""
    case = schedule.case
    edges, label = date_edges(case), plant_label(case, plant)
    river = case.river_for([case.scenarios.index(schedule.scenario)])
    figures = river[case.file_order[plant]].data
    column = {key: values[plant].numpy() for key, values in schedule.columns.items()}

    def limit(axes: Axes, key: str, text: str, tint: str, top: float = np.inf) -> None:
        series = figures.limits.get(key)
        if series is not None and series.any() and series.min() <= _FAR_ABOVE * top:
            values = series.flatten().numpy()
            axes.stairs(
                values, edges, baseline=None, color=tint, linestyle="--", label=text, zorder=3
            )

    def mark_breaches(axes: Axes, unit: str) -> None:
        own = (b for b in schedule.breaches if b.plant == case.plant_names[plant])
        for number, period in enumerate(sorted({b.period for b in own if b.unit == unit})):
            text = None if number else "limit missed"
            axes.axvspan(
                *edges[period - 1 : period + 1], color=RED, alpha=0.15, linewidth=0, label=text
            )

    def levels(axes: Axes) -> None:
        limit(axes, "level_max", "limits", GREY)
        limit(axes, "level_min", "_", GREY)
        axes.plot(
            edges, [column["level_start_m"][0], *column["level_end_m"]], color=BLUE, label="level"
        )
        mark_breaches(axes, "mm")
        finish(axes, f"{label}: level", "m")

    def flows(axes: Axes) -> None:
        turbine, outflow = column["turbine_m3s"], column["outflow_m3s"]
        axes.stairs(turbine, edges, fill=True, color=SKY, label="turbines")
        axes.stairs(outflow, edges, baseline=turbine, fill=True, color=ORANGE, label="spill")
        axes.stairs(column["inflow_m3s"], edges, baseline=None, color=BLACK, label="inflow")
        limit(axes, "outflow_min", "minimum outflow", RED)
        limit(axes, "outflow_max", "maximum outflow", GREY, outflow.max())
        mark_breaches(axes, "m³/s")
        finish(axes, f"{label}: flows", "m³/s")

    def output(axes: Axes) -> None:
        axes.stairs(column["power_mw"], edges, fill=True, color=GREEN, alpha=0.6, label="output")
        limit(axes, "power_min", "firm power", RED)
        limit(axes, "power_max", "capacity", GREY, column["power_mw"].max())
        mark_breaches(axes, "MW")
        finish(axes, f"{label}: output", "MW")

    def worth(axes: Axes) -> None:
        axes.stairs(column["water_value"], edges, baseline=None, color=BLUE, label="water value")
        _at_least_a_percent_high(axes)
        finish(axes, f"{label}: water value", "money/hm³" if case.priced else "GWh/hm³")

    valued = "water_value" in column and not np.isnan(column["water_value"]).any()
    panels = [levels, flows, output] + [worth] * valued
    return draw(
        name,
        f"Plant {plant + 1}: {case.plant_names[plant]}",
        panels,
        2 if case.periods > _MOST_NARROW else len(panels),
    )


def _at_least_a_percent_high(axes: Axes) -> None:
    """Or rounding errors in a constant would fill the panel."""
    low, high = axes.get_ylim()
    margin = max(0.0, 0.01 * max(abs(low), abs(high)) - (high - low)) / 2
    axes.set_ylim(low - margin, high + margin)


def whole_cascade(name: str, schedule: Schedule) -> Picture:
    """The power of all plants, any price, and how full the reservoirs are."""
    case, edges = schedule.case, date_edges(schedule.case)
    river = case.river_for([case.scenarios.index(schedule.scenario)])
    plants, shared = [river[place].data for place in case.file_order], river[0].data

    def power(axes: Axes) -> None:
        _stack(axes, schedule, "power_mw")
        if shared.firm_power is not None:
            firm = shared.firm_power.flatten().numpy()
            axes.stairs(firm, edges, baseline=None, color=BLACK, linestyle="--", label="firm power")
        axes.xaxis_date()
        axes.set(title="Power", ylabel="MW")

    def price(axes: Axes) -> None:
        assert shared.price is not None
        axes.stairs(shared.price.flatten().numpy(), edges, baseline=None, color=BLACK)
        axes.xaxis_date()
        axes.set(title="Price", ylabel="for a MWh")

    def fullness(axes: Axes) -> None:
        for plant, data in enumerate(plants):
            if (share := data.fullness(data.from_start(schedule.levels[plant]))) is not None:
                axes.plot(edges, 100 * share.numpy(), color=plant_colour(plant, len(plants)))
        axes.xaxis_date()
        axes.set(title="Reservoirs", ylabel="% of the active storage")

    panels = [power, *[price] * case.priced, fullness]
    columns = 1 if case.periods > _MOST_NARROW else 3
    return draw(name, "The whole cascade.", panels, columns, shared_legend=True)


def plant_colour(plant: int, plants: int) -> Any:
    return colour(plant) if plants <= 6 else colormaps["tab20"](plant % 20)


def _stack(axes: Axes, schedule: Schedule, column: str) -> None:
    case, below = schedule.case, np.zeros(schedule.case.periods)
    for plant, own in enumerate(schedule.columns[column].numpy()):
        tint, label = plant_colour(plant, len(case.river)), f" {plant_label(case, plant)}"
        shown = label if len(case.river) <= 20 else None
        axes.stairs(
            below + own, date_edges(case), baseline=below, fill=True, color=tint, label=shown
        )
        below = below + own


def energy_by_plant(name: str, schedule: Schedule) -> Picture:
    case, energy = schedule.case, schedule.columns["energy_gwh"].numpy()
    names = [plant_label(case, plant) for plant in range(len(energy))]
    tints = [plant_colour(plant, len(energy)) for plant in range(len(energy))]

    def totals(axes: Axes) -> None:
        axes.bar_label(axes.barh(range(len(names)), energy.sum(1), color=tints), fmt=" {:,.0f}")
        axes.set_yticks(range(len(names)), names)
        axes.invert_yaxis()
        axes.margins(x=0.12)
        axes.grid(axis="y", visible=False)
        axes.set(title="Energy by plant", xlabel="GWh")

    def by_period(axes: Axes) -> None:
        _stack(axes, schedule, "energy_gwh")
        axes.xaxis_date()
        axes.set(title="Energy in each period", ylabel="GWh")

    return draw(name, "Energy by plant, in the order of the case file.", [totals, by_period])


def fan(schedules: Sequence[Schedule]) -> Picture:
    """The feasible scenarios' levels, and their energy."""
    case = schedules[0].case
    edges = date_edges(case)

    def levels(plant: int, axes: Axes) -> None:
        start = float(schedules[0].columns["level_start_m"][plant, 0])
        paths = np.array([[start, *schedule.levels[plant].tolist()] for schedule in schedules])
        low, median, high = np.quantile(paths, [0.1, 0.5, 0.9], axis=0)
        axes.plot(edges, paths.T, color=GREY, linewidth=0.5, alpha=0.5)
        axes.fill_between(edges, low, high, color=SKY, alpha=0.35, linewidth=0, label="10% to 90%")
        axes.plot(edges, median, color=BLUE, linewidth=2, label="median")
        finish(axes, f"{plant_label(case, plant)}: level", "m")

    def exceedance(axes: Axes) -> None:
        energies = sorted((schedule.energy_gwh for schedule in schedules), reverse=True)
        shares = 100 * np.arange(1, len(energies) + 1) / len(case.scenarios)
        axes.plot(shares, energies, "o-", color=BLUE, markersize=3)
        axes.set(
            title="Energy", xlabel="% of all scenarios that reach it", ylabel="GWh", xlim=(0, 102)
        )

    moving = [n for n, place in enumerate(case.file_order) if case.river[place].data.has_storage]
    plants = [partial(levels, plant) for plant in moving[:17]]
    return draw("scenarios", "The fan of the feasible scenarios.", [exceedance, *plants])


def telling_ones(schedules: Sequence[tuple[str, Schedule]]) -> list[tuple[str, Schedule]]:
    """Up to four to draw in full: the poorest, middle and richest, and the most infeasible."""
    if len(schedules) <= 4:
        return list(schedules)
    ranked = sorted(schedules, key=lambda pair: pair[1].rank)
    feasible = [pair for pair in ranked if pair[1].feasible]
    places = sorted({0, len(feasible) // 2, len(feasible) - 1}) if feasible else []
    return [feasible[place] for place in places] + ranked[len(feasible) :][-1:]


def schedule_sections(schedules: Sequence[tuple[str, Schedule]]) -> list[Section]:
    sections = []
    for number, (label, schedule) in enumerate(telling_ones(schedules), start=1):
        prefix = f"schedule-{number}"
        blocks: list[str | Alert | Table | Picture] = []
        if not schedule.feasible:
            blocks += [
                Alert("This schedule is not feasible."),
                breach_table(schedule, "Limits missed"),
            ]
        blocks += map(Alert, schedule.warnings)
        blocks += [plant_table(schedule, "Plants"), binding_table(schedule)]
        blocks.append(energy_by_plant(f"{prefix}-energy", schedule))
        blocks += [
            operation(f"{prefix}-plant-{plant + 1}", schedule, plant)
            for plant in range(len(schedule.case.river))
        ]
        scenario = f", {schedule.scenario}" * (len(schedule.case.scenarios) > 1)
        sections.append(Section(f"Schedule ({label}{scenario})", blocks))
    return sections
