"""The periods of a plan, on the true calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import accumulate

TEN_DAY_STARTS = (1, 11, 21)


@dataclass(frozen=True)
class Calendar:
    start: date
    days: tuple[float, ...]
    step: str | None = None  # None for a list of lengths

    def __len__(self) -> int:
        return len(self.days)

    @property
    def edges(self) -> list[date]:
        """The first day of each period, and the day after the last one."""
        return [self.start + timedelta(days) for days in accumulate(self.days, initial=0.0)]

    def name(self, period: int) -> str:
        """For messages; `period` counts from 0."""
        return f"period {period + 1} ({self.start + timedelta(sum(self.days[:period]))})"


def make_calendar(
    start: date, step: str | None, periods: int | None, days: Sequence[float] | None
) -> Calendar:
    if start.year > 9000:
        raise ValueError(f"start must be before the year 9000, not {start}")
    if days is not None:
        if step is not None:
            raise ValueError("give either step and periods, or days, not both")
        if periods not in (None, len(days)):
            raise ValueError(f"periods is {periods}, but days has {len(days)} entries")
        if sum(days) > 365_000:
            raise ValueError("days must add up to less than 1000 years")
        return Calendar(start, tuple(days))
    if step is None or periods is None:
        raise ValueError("the calendar needs step and periods, or days")
    first_days = {"ten-day": TEN_DAY_STARTS, "month": (1,)}.get(step)
    if first_days and start.day not in first_days:
        allowed = " or ".join(map(str, first_days))
        raise ValueError(f"start must be day {allowed} of a month for step {step!r}, not {start}")
    lengths, day = [], start
    for _ in range(periods):
        following = _next_start(day, step)
        lengths.append(float((following - day).days))
        day = following
    return Calendar(start, tuple(lengths), step)


def _next_start(day: date, step: str) -> date:
    if step == "month" or (step == "ten-day" and day.day == TEN_DAY_STARTS[-1]):
        return (day.replace(day=28) + timedelta(4)).replace(day=1)
    return day + timedelta({"day": 1, "week": 7, "ten-day": 10}[step])
