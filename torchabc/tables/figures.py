"""The numbers in a column, with their decimal mark decided from all of its cells."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from torchabc.tables import words
from torchabc.tables.cells import Cell, plain
from torchabc.tables.evidence import Evidence, ambiguous
from torchabc.tables.numbers import FOOTNOTE_MARKS, proven_marks, readings, whole_number
from torchabc.tables.table import Column, DataTable
from torchabc.tables.workbook import UNCALCULATED

_KEY = 'decimal = "." or decimal = ","'
# Gauges write these for a reading that is missing.
_MISSING_CODES = set(map(Decimal, ("-999", "-999.9", "-999.99", "-9999", "-99999", "-999999")))
# These may be such codes too, but may also be true.
_LIKE_A_CODE = re.compile(r"-?9{3,}(\.9+)?|-99(\.9+)?|-?8{4,}|-7{3,}|-?3276[78]|65535")


def is_missing(cell: Cell) -> bool:
    found = readings(cell)
    return not _MISSING_CODES.isdisjoint(found.values()) if found else words.is_gap(cell)


def read_figures(
    table: DataTable, column: Column, mark: str | None, evidence: Evidence
) -> list[Decimal]:
    """All cells of `column`, which may be a part of one of the table's."""
    mark = mark or _decimal_mark(table, column, evidence)
    values = []
    for cell, place in zip(column.cells, column.places, strict=True):
        value = readings(cell).get(mark)
        if value is None or value in _MISSING_CODES:
            raise ValueError(f"{place}: {_fault(cell, value, mark)}, in {column.name!r}")
        values.append(value)
    if any(isinstance(cell, str) and cell[-1] in FOOTNOTE_MARKS for cell in column.cells):
        evidence.leave_out(f"the marks of footnotes in {column.name!r}", "their figures are used")
    _doubt_codes(values, column, evidence)
    return values


def _decimal_mark(table: DataTable, column: Column, evidence: Evidence) -> str:
    def concluded(mark: str, reason: str) -> str:
        evidence.conclude("decimal mark", repr(mark), reason)
        return mark

    if proven := proven_marks(column.cells):
        return concluded(max(".,", key=proven.count), "some figures can be read in no other way")
    pairs = zip(column.cells, column.places, strict=True)
    doubtful = [(plain(c), place) for c, place in pairs if len(set(readings(c).values())) > 1]
    if not doubtful:
        return "."
    # What is left looks like 1,234 or 1.234.
    text, place = doubtful[0]
    one, other = map(str, sorted(readings(text).values()))
    separators = {mark for each, _ in doubtful for mark in ".," if mark in each}
    if len(separators) > 1:
        raise ambiguous(f"{place}: {text!r}", one, other, _KEY)
    (separator,) = separators
    if len(table.proven_marks) == 1:
        return concluded(min(table.proven_marks), "other figures of the table show it")
    if table.delimiter == "," and separator == ".":
        return concluded(".", "commas separate the cells")
    # Beside 850, the 1,200 is rather twelve hundred: a column with decimals would show 850,000.
    has_hundreds = any(100 <= (whole_number(cell) or 0) < 1000 for cell in column.cells)
    small = all(abs(readings(each)[separator]) < 100 for each, _ in doubtful)
    if not (has_hundreds and small) and table.delimiter != ",":
        raise ambiguous(f"{place}: {text!r}", one, other, _KEY)
    mark = "," if separator == "." else "."
    evidence.doubt(
        f"{place}: {text!r} is read as {readings(text)[mark]}, not {readings(text)[separator]}",
        _KEY,
    )
    return concluded(mark, f"{separator!r} is presumed to separate thousands")


def _fault(cell: Cell, value: Decimal | None, mark: str) -> str:
    if cell == "":
        return "expected a number, but the value is missing"
    if cell == UNCALCULATED:
        return (
            "this formula was never calculated; open the file in a spreadsheet program and save it"
        )
    if value is not None:
        return f"expected a number, but {plain(cell)} is a code for a missing value"
    if readings(cell):
        return f"expected a number with the decimal mark {mark!r}, like the others, not {cell!r}"
    if _in_brackets(cell):
        return f"expected a number, but {cell} may be an estimate or negative; remove the brackets"
    return f"expected a number, not {plain(cell)[:60]!r}"


def with_brackets_as_minus(column: Column, evidence: Evidence) -> Column:
    """For money. In a record of flows, brackets rather mark an estimate."""
    if not any(map(_in_brackets, column.cells)):
        return column
    evidence.conclude("brackets", "mean minus", f"{column.name!r} holds money")
    return replace(column, cells=[_in_brackets(cell) or cell for cell in column.cells])


def _in_brackets(cell: Cell) -> str | None:
    """The negative number that it would stand for."""
    found = re.fullmatch(r"\((\d[\d.,' ]*)\)", cell) if isinstance(cell, str) else None
    return f"-{found[1]}" if found else None


def _doubt_codes(values: Sequence[Decimal], column: Column, evidence: Evidence) -> None:
    suspects = {value for value in set(values) if _LIKE_A_CODE.fullmatch(f"{value.normalize():f}")}
    others = [value for value in values if value not in suspects]
    if not suspects or not others:
        return
    usual, least = statistics.median(map(abs, others)), min(others)
    for value in sorted(suspects):
        if abs(value) > 5 * usual or value < 0 <= least:
            place = column.places[values.index(value)]
            evidence.doubt(
                f"{place}: {value} in {column.name!r} is used, but looks like a code for a missing"
                " value"
            )
