"""What a planner reads about schedules, and about the inputs that they come from."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from torchabc.hydro.model.case import Case, Input, Inputs
from torchabc.hydro.model.limits import LIMITS, Breach
from torchabc.hydro.model.schedule import Schedule
from torchabc.reports.tables import Table, fixed

FORESIGHT = (
    "Each scenario is planned with perfect foresight of its inflows, so real operation yields less."
)
NOT_A_PROOF = (
    "The reference comes from dynamic programming. It is the best known value, not a proof of the"
    " optimum."
)
TITLE = "Inputs as read"
_NOTE = "First, last and range are in the model's units, after any conversion."


def period_ranges(periods: Iterable[int], most: int = 40) -> str:
    """1, 2, 3, 7 as "1-3, 7", with at most so many ranges."""
    stretches = groupby(enumerate(periods), key=lambda pair: pair[1] - pair[0])
    spans = [[period for _, period in stretch] for _, stretch in stretches]
    texts = [f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans]
    rest = sum(map(len, spans[most:]))
    return ", ".join(texts[:most]) + f" and {rest} more" * bool(rest)


def amount(case: Case, objective: float) -> str:
    return fixed(objective, 0) if case.priced else f"{fixed(objective, 1)} GWh"


def yields(schedule: Schedule) -> str:
    """The end of a sentence."""
    text = f"yields {fixed(schedule.energy_gwh, 1)} GWh"
    text += "." if schedule.revenue is None else f", for a revenue of {fixed(schedule.revenue, 0)}."
    if schedule.case.values_water:
        total = amount(schedule.case, schedule.objective)
        text += f" With the value of the change in stored water, that comes to {total}."
    return text


def limit_name(limit: str) -> str:
    return f"{LIMITS[limit].words} ({limit})"


def plant_table(schedule: Schedule, title: str) -> Table:
    columns = schedule.columns
    figures = {
        "Energy, GWh": columns["energy_gwh"].sum(1),
        "Least output, MW": columns["power_mw"].amin(1),
        "Spill, hm³": schedule.spill_hm3,
        "End level, m": schedule.levels[:, -1],
    }
    if "revenue" in columns:
        figures["Revenue"] = columns["revenue"].sum(1)
    rows = [
        [name, *(fixed(float(values[plant]), 2) for values in figures.values())]
        for plant, name in enumerate(schedule.case.plant_names)
    ]
    return Table(
        title, ["Plant", *figures], rows, note=f"Together {fixed(schedule.energy_gwh)} GWh."
    )


def binding_table(schedule: Schedule) -> Table:
    rows = [
        [plant, limit_name(limit), period_ranges(periods)]
        for (plant, limit), periods in schedule.binding.items()
    ]
    note = "Easing one of these may yield more." if rows else "No limit binds."
    return Table("Limits that bind", ["Plant", "Limit", "Periods"], rows, 3, note)


def breach_table(schedule: Schedule, title: str) -> Table:
    """A row for each plant and limit, so that none hides among the periods of another."""

    def row(breaches: list[Breach]) -> list[str]:
        worst = max(breaches, key=lambda breach: breach.amount)
        return [
            worst.plant,
            limit_name(worst.limit),
            period_ranges(breach.period for breach in breaches),
            f"{worst.amount:.6g} {worst.unit} in {schedule.case.calendar.name(worst.period - 1)}",
        ]

    groups = groupby(schedule.breaches, key=lambda breach: (breach.plant, breach.limit))
    rows = [row(list(breaches)) for _, breaches in groups]
    note = "summary.json lists the amount in every period."
    return Table(title, ["Plant", "Limit", "Periods", "Missed most by"], rows, 4, note)


def overview_table(schedules: Sequence[tuple[str, Schedule]]) -> Table:
    priced, valued = schedules[0][1].case.priced, schedules[0][1].case.values_water
    rows = [
        [label, s.scenario, "yes" if s.feasible else "NO", fixed(s.energy_gwh)]
        + [fixed(s.revenue, 0)] * priced
        + [fixed(s.objective, 0 if priced else 3)] * valued
        for label, s in schedules
    ]
    headers = ["Schedule", "Scenario", "Feasible", "Energy, GWh"] + ["Revenue"] * priced
    headers += ["With the water's value"] * valued
    return Table("Schedules", headers, rows, 3)


def spread_table(spreads: Mapping[str, Mapping[str, Any]]) -> Table:
    measures = {
        "mean": "Mean",
        "min": "Least",
        "q10": "10%",
        "q50": "Median",
        "q90": "90%",
        "max": "Most",
    }
    rows = [
        [label, f"{s['feasible']}/{s['scenarios']}", *(fixed(s[key], 1) for key in measures)]
        for label, s in spreads.items()
    ]
    headers = ["Algorithm", "Feasible", *measures.values()]
    return Table("Energy over the feasible scenarios, GWh", headers, rows, note=FORESIGHT)


def period_table(schedule: Schedule, plant: int | None) -> Table:
    """Of one plant, or of the whole cascade."""
    case, columns = schedule.case, schedule.columns
    shown = {"Power, MW": "power_mw", "Energy, GWh": "energy_gwh", "Revenue": "revenue"}
    shown["Spill, m³/s"] = "spill_m3s"
    if plant is not None:
        own = {"End level, m": "level_end_m", "Inflow, m³/s": "inflow_m3s"}
        shown = own | {"Outflow, m³/s": "outflow_m3s"} | shown | {"Water value": "water_value"}
    figures = {
        name: (columns[key].sum(0) if plant is None else columns[key][plant]).tolist()
        for name, key in shown.items()
        if key in columns
    }
    digits = {"Revenue": 0, "Energy, GWh": 3, "Water value": 0 if case.priced else 4}
    rows = [
        [str(period + 1), str(start)[:16]]
        + [fixed(values[period], digits.get(name, 2)) for name, values in figures.items()]
        for period, start in enumerate(case.calendar.edges[:-1])
    ]
    title = "All plants together" if plant is None else case.plant_names[plant]
    return Table(title, ["Period", "Start", *figures], rows, 2)


def input_tables(inputs: Inputs) -> list[Table]:
    rows = [
        [
            each.plant or "(all)",
            each.key,
            _source(each),
            each.unit,
            each.first,
            each.last,
            each.range,
        ]
        for each in inputs.read
    ]
    headers = ["Plant", "Key", "From", "Unit and conversion", "First", "Last", "Range"]
    tables = [Table(TITLE, headers, rows, 4, _NOTE)] if rows else []
    if inputs.conclusions:
        found = [[file, *conclusion] for file, conclusion in inputs.conclusions]
        tables.append(
            Table(
                "How the files were read", ["File", "Subject", "Conclusion", "Evidence"], found, 4
            )
        )
    return tables


def _source(read: Input) -> str:
    if not read.file:
        return "the case file"
    sheet = f", sheet {read.sheet}" * bool(read.sheet)
    return f"{read.file}{sheet}: {read.columns}; {read.rows}"
