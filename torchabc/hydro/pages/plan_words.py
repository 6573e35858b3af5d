"""A plan in plain words and small tables, for a reader who has not built the case."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchabc.hydro.model.case import Case
from torchabc.hydro.model.limits import LIMITS, Conflict, Easing
from torchabc.hydro.model.schedule import Schedule
from torchabc.hydro.pages.schedule_tables import amount, limit_name, period_ranges, yields
from torchabc.hydro.search.solving import Plan
from torchabc.reports.tables import NOTHING, Table, fixed

_NEGLIGIBLE = 1e-10  # of the objective


class LimitCost(NamedTuple):
    plant: str
    limit: str
    periods: list[int]
    easing: str
    gain: float


def water_unit(case: Case) -> str:
    return f"{'money' if case.priced else 'GWh'} for a hm³"


def span(case: Case) -> str:
    first, *_, last = (str(edge)[:16] for edge in case.calendar.edges)
    return f"from {first} to {last}"


def headline(schedule: Schedule) -> str:
    case, spills = schedule.case, schedule.spill_hm3
    text = f"The plan runs {span(case)} and meets every limit. It {yields(schedule)}"
    if spills.sum() < 0.005:
        return f"{text} No water is spilled."
    text += f" The plants spill {fixed(float(spills.sum()), 2)} hm³ between them"
    most = f", the largest part at {case.plant_names[int(spills.argmax())]}."
    return text + (most if len(spills) > 1 else ".")


def spread_headline(case: Case, schedules: Sequence[Schedule]) -> str:
    feasible = sorted((s for s in schedules if s.feasible), key=lambda s: s.objective)
    text = f"Each of {len(schedules)} scenarios has its own plan, {span(case)}."
    text += " All meet" if len(feasible) == len(schedules) else f" Of these, {len(feasible)} meet"
    if not feasible:
        return f"{text} every limit."
    mean = float(np.mean([schedule.objective for schedule in feasible]))
    spill = float(np.mean([float(schedule.spill_hm3.sum()) for schedule in feasible]))
    stored = ", with the value of the change in stored water" * case.values_water
    poorest, richest = (
        f"{amount(case, s.objective)} in {s.scenario}" for s in (feasible[0], feasible[-1])
    )
    return (
        f"{text} every limit. On average they {'earn' if case.priced else 'yield'}"
        f" {amount(case, mean)}{stored}, and spill {fixed(spill, 1)} hm³."
        f" The range is from {poorest} to {richest}."
    )


def assumptions(case: Case) -> list[str]:
    known = "inflows and prices" if case.priced else "inflows"
    found = [
        f"The {known} are known in advance. Real operation does not know them, and yields less.",
        "Flows are steady within a period, and each plant has one efficiency at all flows.",
    ]
    plants = [case.river[place] for place in case.file_order]
    if at_once := [p.name for p in plants if p.downstream is not None and p.data.travel is None]:
        found.append(f"Water takes no time to reach the next plant from {', '.join(at_once)}.")
    if names := case.unvalued_reservoirs:
        found.append(f"Water that is left at the end counts for nothing in {', '.join(names)}.")
    return [*found, "The plan is the best that was found, which is no proof that none is better."]


def limit_costs(plan: Plan, schedule: Schedule) -> list[LimitCost]:
    """The dearest first."""
    costs, least = [], _NEGLIGIBLE * abs(schedule.objective)
    for (plant, limit), values in plan.limit_values[schedule.scenario].items():
        easing, step = LIMITS[limit].easing
        gains = values * step
        if limit == "level_end" and gains.sum() < 0:
            easing, gains = easing.replace("lower", "higher"), -gains
        if periods := ((gains > least).nonzero().flatten() + 1).tolist():
            costs.append(LimitCost(plant, limit, periods, easing, float(gains.sum())))
    return sorted(costs, key=lambda cost: -cost.gain)


def cost_table(plan: Plan, schedule: Schedule, most: int | None = None) -> Table | str:
    costs, case = limit_costs(plan, schedule), schedule.case
    if not costs:
        return "No limit was found to cost anything."
    rows = [
        [c.plant, limit_name(c.limit), period_ranges(c.periods, 5), c.easing, _figure(c.gain)]
        for c in costs[:most]
    ]
    note = "Each gain holds for a small change of that limit alone, in the periods shown."
    note += f" The report has {len(costs) - len(rows)} more." * (len(rows) < len(costs))
    gain = "The plan would gain" + ", GWh" * (not case.priced)
    return Table(
        "Limits that bind, and what each costs",
        ["Plant", "Limit", "Periods", "Were it", gain],
        rows,
        4,
        note,
    )


def stage_table(case: Case, summary: Mapping[str, Any]) -> Table:
    """Means over the scenarios."""
    stages, digits = list(summary["stages"].values()), 0 if case.priced else 3
    names = {"random": "The best random schedule", "colony": "After the bee colony"}
    rows, before = [], None
    for key, name in (names | {"polished": "After linear programming"}).items():
        mean = float(np.mean([stage[key]["objective"] for stage in stages]))
        feasible = sum(stage[key]["violation"] == 0 for stage in stages)
        met = f"{feasible} of {len(stages)}" if len(stages) > 1 else "yes" if feasible else "no"
        gain = NOTHING if before is None else fixed(mean - before, digits)
        rows.append([name, met, fixed(mean, digits), gain])
        before = mean
    note = "The objective is a mean over the scenarios. " * (len(stages) > 1)
    if any(each["violation"] for stage in stages for each in stage.values()):
        note += "A schedule that breaks limits cannot be compared with one that meets them."
    unit = ", GWh" * (not case.priced)
    headers = ["Stage", "Meets the limits", f"Objective{unit}", f"Gain{unit}"]
    return Table("What each method gained", headers, rows, 2, note.strip())


def verdict(schedule: Schedule, summary: Mapping[str, Any]) -> str:
    name = schedule.scenario
    scenario = f"Scenario {name}: " * (len(schedule.case.scenarios) > 1)
    if proof := summary["infeasible"][name]["proof"]:
        return f"{scenario}There is no feasible plan. A balance proves it: {proof}."
    return f"{scenario}No feasible plan was found. That does not prove that there is none."


def conflict_table(conflicts: Sequence[Conflict]) -> Table:
    def spelt(easing: Easing | None, unit: str) -> str:
        if easing is None:
            return NOTHING
        size, unit = (easing.amount / 1000, "m") if unit == "mm" else (easing.amount, unit)
        return f"{_figure(size, upward=True)} {unit} in {period_ranges(easing.periods)}"

    columns = {
        "Plant": [c.plant for c in conflicts],
        "Limit": [limit_name(c.limit) for c in conflicts],
        "Periods": [period_ranges(c.periods) for c in conflicts],
    }
    ways = []
    if any(c.alone for c in conflicts):
        columns["Ease it alone by"] = [spelt(c.alone, c.unit) for c in conflicts]
        ways.append("any one limit alone")
    if any(c.together for c in conflicts):
        columns["Ease these together by"] = [spelt(c.together, c.unit) for c in conflicts]
        ways.append("several together")
    note = "No easing was found that is enough, so more of these limits may have to give."
    if ways:
        note = f"A feasible plan exists if you ease {', or '.join(ways)}, as shown."
        if any(LIMITS[c.limit].kind == "rate" for c in conflicts):
            note += " A limit on falling or rising gives by so many m over a whole period."
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table("Limits that conflict", list(columns), rows, len(columns), note)


def _figure(number: float, upward: bool = False) -> str:
    """To about four digits. An easing that was rounded down would not be enough."""
    digits = max(0, 3 - int(np.floor(np.log10(abs(number))))) if number else 0
    return fixed(np.ceil(number * 10**digits) / 10**digits if upward else number, digits)
