"""Matches the rows of a table to the periods of the calendar."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

from torchabc.periods import Calendar
from torchabc.tables.cells import Cell, name_key, plain
from torchabc.tables.dates import Stamp, stamps
from torchabc.tables.numbers import whole_number
from torchabc.tables.table import Column, Warn

_PARTS = {
    "year": "year|yr|jahr|année|año|年|年份|年度|season|wateryear",
    "month": "month|mon|monat|mois|mes|月|月份",
    "third": "dekad|decade|ten-?day|旬",
    "day": "day|tag|jour|日",
    "date": "(start|end)?(date|time|datetime|timestamp)|start|end|datum|fecha|日期|时间",
    "other": "days|天数|period|periode|时段|week",
}
_EXCEL_EPOCH = date(1899, 12, 30)


def time_part(column: Column) -> str | None:
    key = name_key(column.header)
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, key)), None)


def is_label(column: Column) -> bool:
    packed = all(
        re.fullmatch(r"(19|20)\d{6}", plain(cell)) and stamps(cell) for cell in column.cells
    )
    return not column.numeric or time_part(column) is not None or packed


def date_column(labels: Sequence[Column]) -> Column | None:
    """The rows' dates, from one column or from columns of years, months and days."""
    parts = {time_part(column): column for column in reversed(labels)}
    split = "month" in parts and not any(
        len(order) > 1 for order in stamps(parts["month"].cells[0])
    )
    if split and "date" not in parts:
        present = [parts[part] for part in ("year", "month", "third", "day") if part in parts]
        rows = zip(*map(_filled_down, present), strict=True)
        texts: list[Cell] = [" ".join(row) + " 月" for row in rows]
        return replace(parts["month"], cells=texts)
    for column in sorted(labels, key=lambda column: time_part(column) != "date"):
        if time_part(column) == "date":
            column = replace(column, cells=[_from_serial(cell) for cell in column.cells])
        dated = sum(bool(stamps(cell)) for cell in column.cells)
        if 2 * dated > len(column.cells) or (time_part(column) == "date" and not column.counter):
            return column
    return None


def _filled_down(column: Column) -> list[str]:
    """Merged cells hold a year or a month only in their first row."""
    texts = [plain(cell) for cell in column.cells]
    for row in range(1, len(texts)):
        texts[row] = texts[row] or texts[row - 1]
    return texts


def _from_serial(cell: Cell) -> Cell:
    number = whole_number(cell)
    return _EXCEL_EPOCH + timedelta(number) if number and 3000 < number < 80000 else cell


def match_rows(
    labels: Sequence[Column], count: int, calendar: Calendar, warn: Warn, end_levels: bool = False
) -> tuple[list[int], bool]:
    """The row of each period, and whether the labels lack a year."""
    dates = date_column(labels)
    if dates is not None:
        rows, yearless = _match_dates(dates, calendar, end_levels)
        if count > len(rows) and not end_levels:
            warn(f"{count - len(rows)} of its {count} dates lie outside the calendar, unused")
            return rows, yearless
    else:
        ranks = next((ranks for column in labels if (ranks := column.counter)), None)
        rows, yearless = sorted(range(count), key=ranks.__getitem__ if ranks else None), False
        if labels and not ranks:
            warn(f"{plain(labels[0].cells[0])!r} is not read as a date; rows keep their order")
    if count != len(calendar):
        raise ValueError(f"expected {len(calendar)} values, one for each period, but found {count}")
    return rows, yearless


def _match_dates(dates: Column, calendar: Calendar, end_levels: bool) -> tuple[list[int], bool]:
    readings = [stamps(cell) for cell in dates.cells]
    for found, cell, place in zip(readings, dates.cells, dates.places, strict=True):
        if not found:
            raise ValueError(
                f"{place}: expected a date such as {calendar.start}, not {plain(cell)!r}"
            )
    # Labels that can be read in one way only may be mixed with any others.
    open_readings = [found for found in readings if len(set(found.values())) > 1]
    known = list(open_readings[0]) if open_readings else ["any"]
    orders = [order for order in known if all(order in found for found in open_readings)]
    if not orders:
        raise ValueError(
            "the dates mix day-first and month-first spellings; write them as 2020-11-01"
        )
    edges = calendar.edges
    anchors = [edges[:-1]]
    if calendar.step in ("ten-day", "month") or end_levels:
        anchors.append([edge - timedelta(1) for edge in edges[1:]])
    if end_levels:
        anchors.append(edges[1:])
    matches = {}
    faults: list[tuple[int, int, str]] = []  # the nearest miss sorts first
    for order in orders:
        labels = [found.get(order) or next(iter(found.values())) for found in readings]
        for days in anchors:
            rows, fault = _assign(labels, days, dates, calendar)
            if fault is None:
                matches[tuple(rows)] = labels[0].year is None
                break
            faults.append((-len(rows), len(faults), fault))
    if len(matches) > 1:
        raise ValueError(
            "the dates are ambiguous: day first or month first? Write them as 2020-11-01"
        )
    if not matches:
        raise ValueError(min(faults)[2])
    rows_found, yearless = matches.popitem()
    return list(rows_found), yearless


def _assign(
    labels: list[Stamp], days: list[date], dates: Column, calendar: Calendar
) -> tuple[list[int], str | None]:
    """The rows that stand at `days`, and what is wrong if not all of them do."""
    has_year, has_day = labels[0].year is not None, labels[0].day is not None
    wanted = [
        Stamp(d.year if has_year else None, d.month, d.day if has_day else None) for d in days
    ]
    if labels == wanted and (has_day or calendar.step == "month"):
        return list(range(len(labels))), None
    row_of = {label: row for row, label in reversed(list(enumerate(labels)))}
    rows = [row_of[stamp] for stamp in wanted if stamp in row_of]
    if not has_day and calendar.step != "month":
        return [], "the table has a row a month, but the case's step is not a month"
    needed, first, last = set(wanted), calendar.start, calendar.edges[-1] - timedelta(1)
    for row, label in enumerate(labels):
        shown = f"{dates.places[row]}: {plain(dates.cells[row]).removesuffix(' 月')!r}"
        if row_of[label] != row:
            return rows, f"{shown} repeats the date of {dates.places[row_of[label]]}"
        years = [label.year] if label.year else range(first.year, last.year + 1)
        inside = any(
            first.timetuple()[:3] <= (year, label.month, label.day or 1) <= last.timetuple()[:3]
            for year in years
        )
        if inside and label not in needed:
            return rows, f"{shown} is not the first day of a period of the case's calendar"
    for period, stamp in enumerate(wanted):
        if stamp not in row_of:
            span = f"{plain(dates.cells[0])} to {plain(dates.cells[-1])}".replace(" 月", "")
            return rows, f"there is no row for {calendar.name(period)}; the dates run from {span}"
    if len(needed) < len(wanted):
        return rows, "the dates need years, because the calendar is longer than one"
    return rows, None
