"""What `torchabc plan` says, in the terminal and on its page."""

from pathlib import Path

from torchabc.hydro.pages import plan_words, schedule_figures
from torchabc.hydro.pages.input_tables import TITLE, input_tables
from torchabc.hydro.pages.plan_words import Findings
from torchabc.hydro.pages.schedule_tables import (
    breach_table,
    overview_table,
    period_table,
    plant_table,
)
from torchabc.hydro.planning.rounds import Planned
from torchabc.reports.page import Alert, Block, Fold, Section, write_page
from torchabc.reports.tables import Table, settings_table

_LIMITS_IN_SIGHT, _PLANTS_IN_SIGHT, _PERIODS_IN_SIGHT, _CONFLICTS_IN_SIGHT = 8, 4, 40, 3


def terminal_blocks(findings: Findings) -> list[str | Table]:
    case, (first, *others), _ = findings
    blocks: list[str | Table] = []
    if others:
        blocks.append(plan_words.spread_headline(case, [each.schedule for each in findings.plans]))
    elif first.schedule.feasible:
        blocks += [plan_words.headline(first.schedule), plant_table(first.schedule, "Plants")]
        blocks.append(plan_words.cost_table(first, _LIMITS_IN_SIGHT))
    blocks.append(plan_words.stage_table(findings))
    for number, planned in enumerate(_infeasible(findings)):
        blocks.append(plan_words.verdict(findings, planned))
        blocks += [plan_words.conflict_table(planned.conflicts)] * (number < _CONFLICTS_IN_SIGHT)
    return blocks


def write_plan_page(folder: Path, findings: Findings) -> None:
    case, plans, summary = findings
    feasible = sorted((p for p in plans if p.schedule.feasible), key=lambda p: p.schedule.objective)
    shown = feasible[len(feasible) // 2] if feasible else plans[0]
    words: list[Block] = []
    if len(plans) > 1:
        words.append(plan_words.spread_headline(case, [planned.schedule for planned in plans]))
    for number, planned in enumerate(_infeasible(findings)):
        tables: list[Block] = [plan_words.conflict_table(planned.conflicts)]
        hidden = [Fold(f"The limits that conflict in {planned.schedule.scenario}", tables)]
        words += [Alert(plan_words.verdict(findings, planned))]
        words += tables if number < _CONFLICTS_IN_SIGHT else hidden
    if len(plans) > 1:
        words += [schedule_figures.fan([each.schedule for each in feasible])] if feasible else []
        words.append(
            Fold("Every scenario", [overview_table([("plan", p.schedule) for p in plans])])
        )
    else:
        words += _in_words(shown)
    sections = [
        Section("The plan", words),
        Section("Assumptions", summary["notes"]),
        Section("Warnings", list(map(Alert, [*case.warnings, *shown.schedule.warnings]))),
        Section(f"Scenario {shown.schedule.scenario}", _one_of_many(shown) * (len(plans) > 1)),
        *_details(shown),
        Section("How it was found", [plan_words.stage_table(findings)]),
        Section(TITLE, [Fold("The series, the curves and their files", input_tables(case.inputs))]),
        Section("Settings", [settings_table(summary)]),
    ]
    write_page(folder, case.name, sections)


def _infeasible(findings: Findings) -> list[Planned]:
    return [planned for planned in findings.plans if not planned.schedule.feasible]


def _in_words(planned: Planned) -> list[Block]:
    schedule = planned.schedule
    if not schedule.feasible:
        return [breach_table(schedule, "Limits missed by the schedule below, which is no plan")]
    blocks: list[Block] = [plan_words.headline(schedule), plant_table(schedule, "Plants")]
    costs = plan_words.cost_table(planned)
    if isinstance(costs, str) or len(costs.rows) <= 2 * _LIMITS_IN_SIGHT:
        return [*blocks, costs]
    dearest, rest = costs.rows[:_LIMITS_IN_SIGHT], costs.rows[_LIMITS_IN_SIGHT:]
    more = Fold(f"{len(rest)} more limits", [costs._replace(title="", rows=rest, note="")])
    return [*blocks, costs._replace(rows=dearest), more]


def _one_of_many(planned: Planned) -> list[Block]:
    which = "the middle scenario" if planned.schedule.feasible else "the first scenario"
    return [f"The rest of this page shows {which}. schedule.csv has them all.", *_in_words(planned)]


def _details(planned: Planned) -> list[Section]:
    schedule, case = planned.schedule, planned.schedule.case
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
