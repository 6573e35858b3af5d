"""What `torchabc plan` says, in the terminal and on its page."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchabc.hydro.model.schedule import Schedule
from torchabc.hydro.pages import plan_words, schedule_figures
from torchabc.hydro.pages.schedule_tables import (
    TITLE,
    breach_table,
    input_tables,
    overview_table,
    period_table,
    plant_table,
)
from torchabc.hydro.search.solving import Plan
from torchabc.reports.page import Alert, Block, Fold, Section, write_page
from torchabc.reports.tables import Table, settings_table

_LIMITS_IN_SIGHT, _PLANTS_IN_SIGHT, _PERIODS_IN_SIGHT, _CONFLICTS_IN_SIGHT = 8, 4, 40, 3


def terminal_blocks(plan: Plan, summary: Mapping[str, Any]) -> list[str | Table]:
    first, *others = schedules = list(plan.schedules.values())
    blocks: list[str | Table] = []
    if others:
        blocks.append(plan_words.spread_headline(first.case, schedules))
    elif first.feasible:
        blocks += [plan_words.headline(first), plant_table(first, "Plants")]
        blocks.append(plan_words.cost_table(plan, first, _LIMITS_IN_SIGHT))
    blocks.append(plan_words.stage_table(first.case, summary))
    for number, (schedule, conflicts) in enumerate(_infeasible(plan)):
        blocks.append(plan_words.verdict(schedule, summary))
        blocks += [conflicts] * (number < _CONFLICTS_IN_SIGHT)
    return blocks


def write_plan_page(folder: Path, plan: Plan, summary: Mapping[str, Any]) -> None:
    first, *others = schedules = list(plan.schedules.values())
    feasible = sorted((each for each in schedules if each.feasible), key=lambda s: s.objective)
    case, shown = first.case, feasible[len(feasible) // 2] if feasible else first
    words: list[Block] = [plan_words.spread_headline(case, schedules)] if others else []
    for number, (schedule, conflicts) in enumerate(_infeasible(plan)):
        hidden = Fold(f"The limits that conflict in {schedule.scenario}", [conflicts])
        words.append(Alert(plan_words.verdict(schedule, summary)))
        words.append(conflicts if number < _CONFLICTS_IN_SIGHT else hidden)
    if others:
        words += [schedule_figures.fan(feasible)] if feasible else []
        words.append(Fold("Every scenario", [overview_table([("plan", s) for s in schedules])]))
    else:
        words += _in_words(plan, shown)
    # Of the warnings about curves, which many scenarios repeat, those of the one that is shown.
    unshown = tuple(text for each in schedules for text in each.warnings)
    warnings = [text for text in summary["warnings"] if not text.endswith(unshown)] + shown.warnings
    sections = [
        Section("The plan", words),
        Section("Assumptions", summary["notes"]),
        Section("Warnings", list(map(Alert, warnings))),
        Section(f"Scenario {shown.scenario}", _one_of_many(plan, shown) if others else []),
        *_details(shown),
        Section("How it was found", [plan_words.stage_table(case, summary)]),
        Section(TITLE, [Fold("The series, the curves and their files", input_tables(case.inputs))]),
        Section("Settings", [settings_table(summary)]),
    ]
    write_page(folder, case.name, sections)


def _infeasible(plan: Plan) -> list[tuple[Schedule, Table]]:
    return [
        (schedule, plan_words.conflict_table(plan.conflicts.get(name, [])))
        for name, schedule in plan.schedules.items()
        if not schedule.feasible
    ]


def _in_words(plan: Plan, schedule: Schedule) -> list[Block]:
    if not schedule.feasible:
        return [breach_table(schedule, "Limits missed by the schedule below, which is no plan")]
    blocks: list[Block] = [plan_words.headline(schedule), plant_table(schedule, "Plants")]
    costs = plan_words.cost_table(plan, schedule)
    if isinstance(costs, str) or len(costs.rows) <= 2 * _LIMITS_IN_SIGHT:
        return [*blocks, costs]
    dearest, rest = costs.rows[:_LIMITS_IN_SIGHT], costs.rows[_LIMITS_IN_SIGHT:]
    more = Fold(f"{len(rest)} more limits", [costs._replace(title="", rows=rest, note="")])
    return [*blocks, costs._replace(rows=dearest), more]


def _one_of_many(plan: Plan, schedule: Schedule) -> list[Block]:
    which = "the middle scenario" if schedule.feasible else "the first scenario"
    return [
        f"The rest of this page shows {which}. schedule.csv has them all.",
        *_in_words(plan, schedule),
    ]


def _details(schedule: Schedule) -> list[Section]:
    case = schedule.case
    figures: list[Block] = [schedule_figures.whole_cascade("cascade", schedule)]
    if schedule.feasible:
        figures.append(
            "A water value is what one more hm³ of inflow would add, in"
            f" {plan_words.water_unit(case)}. Release water when it earns more than that."
        )
    tables = [
        period_table(schedule, None),
        *(period_table(schedule, n) for n in range(len(case.river))),
    ]
    for plant, name in enumerate(case.plant_names):
        drawn = schedule_figures.operation(f"plant-{plant + 1}", schedule, plant)
        figures.append(drawn if len(case.river) <= _PLANTS_IN_SIGHT else Fold(name, [drawn]))
    periods: list[Block] = [Fold(table.title, [table._replace(title="")]) for table in tables]
    if case.periods <= _PERIODS_IN_SIGHT:
        periods[0] = tables[0]
    return [Section("Levels, flows and power", figures), Section("The periods", periods)]
