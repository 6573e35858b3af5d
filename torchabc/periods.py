"""The periods of a plan, on the true calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import accumulate

TEN_DAY_STARTS = (1, 11, 21)
_FIRST_DAYS = {"ten-day": TEN_DAY_STARTS, "month": (1,)}
_MOST_DAYS = 365_000


@dataclass(frozen=True)
class Calendar:
    start: date  # with a time of day, and no zone, if the step is an hour
    days: tuple[float, ...]
    step: str | None = None  # None for a list of lengths
    utc_offset: timedelta | None = None  # of the clock that `start` is on

    def __len__(self) -> int:
        return len(self.days)

    @cached_property
    def edges(self) -> list[date]:
        """The start of each period, and the end of the last one."""
        if self.step == "hour":
            return [self.start + timedelta(hours=hour) for hour in range(len(self) + 1)]
        return [self.start + timedelta(days) for days in accumulate(self.days, initial=0.0)]

    @cached_property
    def seconds(self) -> list[Decimal]:
        return [Decimal(3600) if self.step == "hour" else 86400 * Decimal(d) for d in self.days]

    def name(self, period: int) -> str:
        """For messages; `period` counts from 0."""
        return f"period {period + 1} ({str(self.edges[period])[:16]})"

    def in_year(self, year: int) -> "Calendar | None":
        """The same periods from this day of another year, or None if there is no such day."""
        try:
            start = self.start.replace(year=year)
            days = _lengths(start, self.step, len(self)) if self.step in _FIRST_DAYS else self.days
            shifted = replace(self, start=start, days=days)
            return shifted if shifted.edges else None
        except (ValueError, OverflowError):
            return None


def make_calendar(
    start: date, step: str | None, periods: int | None, days: Sequence[float] | None
) -> Calendar:
    offset = start.utcoffset() if isinstance(start, datetime) else None
    clock = start.time() if isinstance(start, datetime) else time()
    if clock != time() and step != "hour":
        raise ValueError(f'start may have a time of day only with step = "hour", not {start}')
    start = date(start.year, start.month, start.day)
    if step == "hour":
        start = datetime.combine(start, clock)
    if not 100 <= start.year <= 9000:
        raise ValueError(f"start must lie between the years 100 and 9000, not {start}")
    if days is not None:
        if step is not None:
            raise ValueError("give either step and periods, or days, not both")
        if periods not in (None, len(days)):
            raise ValueError(f"periods is {periods}, but days has {len(days)} entries")
        if sum(days) > _MOST_DAYS or start.toordinal() + sum(days) > date.max.toordinal() - 366:
            raise ValueError("days must add up to less than 1000 years")
        return Calendar(start, tuple(days), utc_offset=offset)
    if step is None or periods is None:
        raise ValueError("the calendar needs step and periods, or days")
    if step in _FIRST_DAYS and start.day not in _FIRST_DAYS[step]:
        allowed = " or ".join(map(str, _FIRST_DAYS[step]))
        raise ValueError(f"start must be day {allowed} of a month for step {step!r}, not {start}")
    return Calendar(start, _lengths(start, step, periods), step, offset)


def _lengths(start: date, step: str, periods: int) -> tuple[float, ...]:
    if step == "hour":
        return (1 / 24,) * periods
    lengths = []
    for _ in range(periods):
        following = next_start(start, step)
        lengths.append(float((following - start).days))
        start = following
    return tuple(lengths)


def next_start(day: date, step: str) -> date:
    if step == "month" or (step == "ten-day" and day.day == TEN_DAY_STARTS[-1]):
        return (day.replace(day=28) + timedelta(4)).replace(day=1)
    return day + timedelta({"day": 1, "week": 7, "ten-day": 10}[step])
