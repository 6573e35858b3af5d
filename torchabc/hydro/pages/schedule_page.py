"""The sections of a planner's page."""

from collections.abc import Sequence

from torchabc.hydro.model.schedule import Schedule
from torchabc.hydro.pages import schedule_figures
from torchabc.hydro.pages.schedule_tables import binding_table, breach_table, plant_table
from torchabc.reports.drawing import Picture
from torchabc.reports.page import Alert, Section
from torchabc.reports.tables import Table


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
        blocks.append(schedule_figures.energy_by_plant(f"{prefix}-energy", schedule))
        blocks += [
            schedule_figures.operation(f"{prefix}-plant-{plant + 1}", schedule, plant)
            for plant in range(len(schedule.case.river))
        ]
        scenario = f", {schedule.scenario}" * (len(schedule.case.scenarios) > 1)
        sections.append(Section(f"Schedule ({label}{scenario})", blocks))
    return sections
