"""Finds the table in a grid: its titles, its header, and its rows of data."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

from torchabc.checks import unknown
from torchabc.tables.cells import Cell, Grid, Row, name_key, plain
from torchabc.tables.dates import is_season, stamps
from torchabc.tables.numbers import decimal_mark, readings, whole_number
from torchabc.tables.units import Unit, parse_unit, units_in, unrecognised, without_unit

Warn = Callable[[str], None]

_SUMMARY = re.compile(
    r"((grand|annual|overall|season|year|period|long-term) ?)?"
    r"(totals?|sum|summe|gesamt\w*|mean|average|avg|mittel\w*|durchschnitt|moyenne|media|promedio"
    r"|annual|max(imum)?|min(imum)?)\b.{0,20}"
    r"|.{0,4}([合总小共] ?计|平 ?均值?|均值|全年|最[大小]值?):?"
)
_COUNTER = re.compile(r"(period|step|index|idx|row|id|no\.?|nr\.?|n|t|#|week|序号|编号|时段|周)")
_GAP = re.compile(r"[-—/?.*]*|#?n/?a|nan|null|none|missing|#\w+[!?]|缺测?")
_NOTE = re.compile(r"(source|notes?|quelle|remarks?|备?注|说明|(数据|资料)?来源).*|.*:")
# Gauges write these for a reading that is missing.
_MISSING_CODES = {
    Decimal(code) for code in ("-999", "-999.9", "-999.99", "-9999", "-99999", "-999999")
}


@dataclass(frozen=True)
class Column:
    header: Cell
    cells: list[Cell]
    places: list[str]  # of each cell, for messages: "row 5"
    position: int  # from 1

    @property
    def name(self) -> str:
        return plain(self.header) or f"column {self.position}"

    @property
    def numeric(self) -> bool:
        filled = [cell for cell in self.cells if not _GAP.fullmatch(name_key(cell))]
        return not filled or 2 * sum(bool(readings(cell)) for cell in filled) >= len(filled)

    @property
    def counter(self) -> list[int] | None:
        """The rows' ranks from 0, if the column only numbers them."""
        numbers = [whole_number(cell) for cell in self.cells]
        for first in (1, 0):
            counting = list(range(first, first + len(numbers)))
            named = _COUNTER.fullmatch(name_key(self.header))
            if (numbers == counting and (len(numbers) > 2 or named)) or (
                named and Counter(numbers) == Counter(counting)
            ):
                return [(number or 0) - first for number in numbers]
        return None


@dataclass(frozen=True)
class Table:
    titles: list[str]
    columns: list[Column]
    delimiter: str | None
    closing_rows: list[str]  # the labels of the totals and means that were left out

    def find(self, wanted: str | int, among: Sequence[Column]) -> Column:
        """By name, with or without the unit; or else by position."""
        key = name_key(str(wanted))
        for spelling in (plain, lambda header: without_unit(plain(header))):
            matching = [column for column in among if name_key(spelling(column.header)) == key]
            if len(matching) > 1:
                raise ValueError(f"{len(matching)} columns are named {wanted!r}")
            if matching:
                return matching[0]
        for column in among:
            if column.position == wanted:
                return column
        raise ValueError(unknown("column", str(wanted), [column.name for column in among]))

    def transposed(self, names: Column | None, values: Sequence[Column]) -> "Table":
        """Each row as a column, after a first column that holds the headers."""
        headers = [column.header for column in values]
        where = [f"column {column.position}" for column in values]
        columns = [Column("", headers, where, 0)]
        for row, place in enumerate(values[0].places):
            cells = [column.cells[row] for column in values]
            header = names.cells[row] if names else ""
            columns.append(Column(header, cells, [f"{place}, {at}" for at in where], row + 1))
        corner = [plain(names.header)] if names else []
        return replace(self, titles=self.titles + corner, columns=columns)

    def unit(self, column: Column, kinds: Sequence[str]) -> Unit | None:
        """The unit in the column's header or, failing that, one of the right kind in a title."""
        found = units_in(plain(column.header))
        fitting = [unit for unit in found if unit.kind in kinds]
        if found and not fitting:
            raise ValueError(
                f"column {column.name!r} is in {found[0].text}, a {found[0].kind}, but a {kinds[0]}"
                " is expected; choose another column, or state the unit with unit = ..."
            )
        if not found and (odd := unrecognised(plain(column.header))):
            raise ValueError(
                f"column {column.name!r}: unknown unit {odd!r}; state it with unit = ..."
            )
        fitting = fitting or [
            unit for title in self.titles for unit in units_in(title) if unit.kind in kinds
        ]
        if len({unit[:2] for unit in fitting}) > 1:
            texts = " and ".join(unit.text for unit in fitting)
            raise ValueError(f"column {column.name!r} may be in {texts}; state it with unit = ...")
        return fitting[0] if fitting else None

    def numbers(self, column: Column, mark: str | None, warn: Warn) -> list[Decimal]:
        if mark is None:
            others = (cell for other in self.columns if other.numeric for cell in other.cells)
            mark, presumed = decimal_mark(column.cells, others, self.delimiter)
            if mark is None or presumed:
                cell, place = next(
                    pair
                    for pair in zip(column.cells, column.places, strict=True)
                    if len(set(readings(pair[0]).values())) > 1
                )
                fix = 'state the decimal mark with decimal = "." or decimal = ","'
                if mark is None:
                    either = " or ".join(map(str, sorted(readings(cell).values())))
                    raise ValueError(f"{place}: {cell!r} is ambiguous, it may be {either}; {fix}")
                warn(f"{place}: {cell!r} is read as {readings(cell)[mark]}; to be sure, {fix}")
        values = []
        for cell, place in zip(column.cells, column.places, strict=True):
            value = readings(cell).get(mark)
            if value is None or value in _MISSING_CODES:
                raise ValueError(f"{place}: {_fault(cell, value, mark)}, in {column.name!r}")
            values.append(value)
        return values


def _fault(cell: Cell, value: Decimal | None, mark: str) -> str:
    if cell == "":
        return "expected a number, but the value is missing"
    if value is not None:
        return f"expected a number, but {plain(cell)} is a code for a missing value"
    if readings(cell):
        return f"expected a number with the decimal mark {mark!r}, like the others, not {cell!r}"
    return f"expected a number, not {plain(cell)[:60]!r}"


def find_table(grid: Grid) -> Table:
    rows, summaries = _without_closing_rows(grid.rows)
    start = _first_data_row(rows)
    above, body = rows[:start], rows[start:]
    used = [place for place in range(len(body[0].cells)) if any(r.cells[place] != "" for r in body)]
    header: list[Cell] = [""] * len(body[0].cells)
    if above and _is_header(above[-1], used):
        header = above.pop().cells
        below_names = (header[place] for place in used[1:] or used)
        only_units = all(_is_unit(cell) or _GAP.fullmatch(name_key(cell)) for cell in below_names)
        if only_units and above and _is_header(above[-1], used):
            pairs = zip(above.pop().cells, header, strict=True)
            header = [
                f"{name} ({plain(unit).strip('()[]')})" if _is_unit(unit) else name
                for name, unit in pairs
            ]
    # A year without any value is a gap, not an empty column.
    used = [place for place, name in enumerate(header) if place in used or is_season(name)]
    if grid.delimiter == ",":
        _check_no_split_numbers(header, body)
    places = [f"row {row.number}" for row in body]
    columns = [
        Column(header[place], [row.cells[place] for row in body], places, place + 1)
        for place in used
    ]
    titles = [plain(cell) for row in above for cell in row.cells if cell != ""]
    return Table(titles, columns, grid.delimiter, summaries)


def is_summary(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_SUMMARY.fullmatch(plain(cell).casefold()))


def _kind(cell: Cell) -> str:
    return "" if cell == "" else "number" if readings(cell) else "date" if stamps(cell) else "text"


def _is_unit(cell: Cell) -> bool:
    return parse_unit(plain(cell).strip("()[]")) is not None


def _is_header(row: Row, used: list[int]) -> bool:
    """A title fills one cell; a header fills all, but perhaps not that of the labels."""
    filled = [place for place in used if row.cells[place] != ""]
    return len(filled) > 1 or filled == used[-1:]


def _without_closing_rows(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Drops totals, means and notes at the end, and gives the labels of the first two."""
    first_data = next((at for at, row in enumerate(rows) if any(map(readings, row.cells))), None)
    if first_data is None:
        raise ValueError("no numbers were found")
    end, summaries = len(rows), []
    while end - 1 > first_data:
        filled = [cell for cell in rows[end - 1].cells if cell != ""]
        label = next((cell for cell in filled if not readings(cell)), "")
        alone = len(filled) == 1 and not _GAP.fullmatch(name_key(label))
        if is_summary(label) and "date" not in map(_kind, filled):
            summaries.append(plain(label))
        elif _kind(filled[0]) != "text" or not (alone or _NOTE.fullmatch(name_key(label))):
            break
        end -= 1
    return rows[:end], summaries


def _first_data_row(rows: list[Row]) -> int:
    with_numbers = [row for row in rows if any(readings(cell) for cell in row.cells)]
    sample = with_numbers[len(with_numbers) // 2 :][:200]
    usual = [
        Counter(map(_kind, cells)).most_common(1)[0][0]
        for cells in zip(*(row.cells for row in sample), strict=True)
    ]
    telling = [place for place, kind in enumerate(usual) if kind in ("number", "date")]

    def fits(row: Row) -> list[bool]:
        return [_kind(row.cells[place]) == usual[place] for place in telling]

    start = next((at for at, row in enumerate(rows) if all(fits(row))), rows.index(with_numbers[0]))
    if _has_numbers_as_names(rows[start : start + 2]):
        return start + 1
    # A faulty first row is still data, and must be reported and not skipped.
    while (
        start
        and any(fits(rows[start - 1]))
        and not _has_numbers_as_names(rows[start - 1 : start + 1])
    ):
        start -= 1
    return start


def _has_numbers_as_names(rows: list[Row]) -> bool:
    """Whether the first of two rows is a header such as `date,1990,1991` or `year,1,2,3`."""
    if len(rows) < 2:
        return False
    first, below = (next(at for at, cell in enumerate(row.cells) if cell != "") for row in rows)
    cells = rows[0].cells
    names = [cell for cell in cells if readings(cell)]
    numbers = [whole_number(cell) or 0 for cell in names]
    counts = len(names) > 1 and all(b == a + 1 or (a, b) == (12, 1) for a, b in pairwise(numbers))
    years = bool(names) and all(map(is_season, names))
    if first > below or (_kind(cells[first]) == "text" and not is_season(cells[first])):
        return years or (counts and len(names) > 2 and numbers[0] <= 12)
    return years and counts and _kind(cells[first]) == "number"


def _check_no_split_numbers(header: list[Cell], body: list[Row]) -> None:
    named = [place for place, cell in enumerate(header) if cell != ""]
    for row in body:
        if named and any(readings(cell) for cell in row.cells[named[-1] + 1 :]):
            raise ValueError(
                f"row {row.number} has more cells than the header; a comma inside a number needs"
                " quotes, or save the file with semicolons"
            )
