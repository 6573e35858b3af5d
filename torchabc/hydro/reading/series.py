"""Series: a number, a list, or the columns of a table."""

import re
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from torchabc.hydro.reading.matching import date_column, is_label, match_rows, time_part
from torchabc.hydro.reading.schema import MOST_SCENARIOS, SeriesFile, check_keys
from torchabc.hydro.reading.sources import Reading, inline_number, to_float, unit_of
from torchabc.periods import Calendar
from torchabc.tables.cells import name_key, plain
from torchabc.tables.dates import is_season, stamps
from torchabc.tables.numbers import readings, whole_number
from torchabc.tables.table import Column, Table, find_table, is_summary
from torchabc.tables.units import without_unit

# A flow may also be given as the volume of each period.
_KINDS = {"flow": ("flow", "volume")}


class Series(NamedTuple):
    rows: list[list[float]]  # one for each scenario, or a single one
    scenarios: list[str] | None = None


def read_series(
    given: Any, kind: str, signed: bool, calendar: Calendar, reading: Reading
) -> Series:
    if isinstance(given, dict):
        keys = check_keys(SeriesFile, given)
        with reading.at(keys.file):
            return _from_file(keys, kind, signed, calendar, reading)
    if isinstance(given, str):
        raise ValueError(f'expected a number, a list or {{ file = "..." }}, not {given!r:.60}')
    if not isinstance(given, list):
        return Series([_checked([inline_number(given, "")], ["the value"], signed) * len(calendar)])
    if len(given) != len(calendar):
        raise ValueError(f"expected {len(calendar)} values, one for each period, not {len(given)}")
    places = [f"value {number}" for number in range(1, len(given) + 1)]
    values = [inline_number(value, f"{at}: ") for value, at in zip(given, places, strict=True)]
    return Series([_checked(values, places, signed)])


def _checked(values: list[Decimal], places: list[str], signed: bool) -> list[float]:
    numbers = [to_float(value, place) for value, place in zip(values, places, strict=True)]
    for number, place in zip(numbers, places, strict=True):
        if number < 0 and not signed:
            raise ValueError(f"{place} must not be negative, but is {number:g}")
    return numbers


def _from_file(
    keys: SeriesFile, kind: str, signed: bool, calendar: Calendar, reading: Reading
) -> Series:
    found = find_table(reading.grid(keys))
    table = _periods_as_rows(found, calendar)
    labels, values = split_columns(table)
    chosen = _choose(table, values, keys)
    if len(chosen) > MOST_SCENARIOS:
        raise ValueError(f"there are {len(chosen)} scenarios; the limit is {MOST_SCENARIOS}")
    if keys.scenarios is True:
        left_out = [c.name for c in table.columns if c.numeric and c.position > values[-1].position]
        for name in filter(is_summary, left_out + table.closing_rows * (table is not found)):
            reading.warn(f"{name!r} is taken for a summary, and not for a scenario")
    rows, yearless = match_rows(labels, len(values[0].cells), calendar, reading.warn)
    if yearless and rows != sorted(rows) and all(_is_year(column) for column in chosen):
        raise ValueError(
            "each year's periods must stand in the calendar's order; here a plan would run from"
            " the end of a year into the beginning of the same year"
        )
    series = []
    for column in chosen:
        column = in_period_order(column, rows, calendar)
        numbers = table.numbers(column, keys.decimal, reading.warn)
        if unit := unit_of(table, column, keys.unit, _KINDS.get(kind, (kind,))):
            numbers = [number * unit.factor for number in numbers]
            if unit.kind == "volume":
                seconds = (86400 * Decimal(days) for days in calendar.days)
                numbers = [n * 10**6 / s for n, s in zip(numbers, seconds, strict=True)]
        series.append(_checked(numbers, column.places, signed))
    return Series(series, _scenario_names(chosen) if keys.scenarios else None)


def _is_year(column: Column) -> bool:
    return is_season(column.header) and whole_number(column.header) is not None


def in_period_order(column: Column, rows: list[int], calendar: Calendar) -> Column:
    places = [
        f"{column.places[row]} ({day})" for row, day in zip(rows, calendar.edges, strict=False)
    ]
    return replace(column, cells=[column.cells[row] for row in rows], places=places)


def split_columns(table: Table) -> tuple[list[Column], list[Column]]:
    """The columns that label the rows, and those that hold values."""
    labels = [column for column in table.columns if is_label(column) or column.position == 0]
    values = [column for column in table.columns if all(column is not label for label in labels)]
    if len(values) > 1 and values[0] is table.columns[0] and values[0].counter:
        labels.append(values.pop(0))
    if not values:
        raise ValueError("no column of numbers was found")
    # Beside a single other column, "mean flow" may well be the one that is meant.
    while len(values) > 2 and is_summary(values[-1].header):
        values.pop()
    return labels, values


def _periods_as_rows(table: Table, calendar: Calendar) -> Table:
    """Turns a year-by-period table, or a single row, on its side."""
    labels, values = split_columns(table)
    first = table.columns[0]
    by_year = all(map(is_season, first.cells)) and time_part(first) != "date"
    if by_year and first is values[0] and len(values) > 1:
        labels, values = [first], values[1:]
    headers = [column.header for column in values]
    dated_headers = all(stamps(h) and not readings(h) for h in headers) and not all(
        map(is_season, headers)
    )
    if date_column(labels) is not None and not (by_year and len(values) > 1):
        return table
    fits_across, fits_down = len(values) == len(calendar), len(first.cells) == len(calendar)
    # Years or names above the columns are scenarios, even if there are as many as periods.
    numbered = all(h == "" or (re.search(r"\d", plain(h)) and not is_season(h)) for h in headers)
    if not (dated_headers or (fits_across and (by_year or (numbered and not fits_down)))):
        return table
    names = next((column for column in labels if not column.counter), None)
    turned = table.transposed(names, values)
    numbers = [whole_number(header) for header in headers]
    if calendar.step == "month" and all(number and number <= 12 for number in numbers):
        # Numbers above a year of months are months, and must agree with the calendar.
        return replace(
            turned, columns=[replace(turned.columns[0], header="month"), *turned.columns[1:]]
        )
    return (
        turned
        if any(header != "" for header in headers)
        else replace(turned, columns=turned.columns[1:])
    )


def _choose(table: Table, values: list[Column], keys: SeriesFile) -> list[Column]:
    if keys.scenarios == []:
        raise ValueError("scenarios must be true, or a list of at least one name")
    if keys.scenarios and keys.column is not None:
        raise ValueError("give column or scenarios, not both")
    if isinstance(keys.scenarios, list):
        return [table.find(name, table.columns) for name in keys.scenarios]
    if keys.column is not None:
        return [table.find(keys.column, [column for column in table.columns if column.position])]
    if len(values) > 1 and not keys.scenarios:
        names = ", ".join(column.name for column in values[:12])
        raise ValueError(
            f"there are {len(values)} columns of numbers ({names}); choose one with column = ...,"
            " or take all with scenarios = true"
        )
    return values


def _scenario_names(columns: list[Column]) -> list[str]:
    names = [without_unit(plain(column.header)) or column.name for column in columns]
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise ValueError(f"the scenario {name!r} appears twice")
        seen.add(name_key(name))
    return names
