"""The names of a table's columns, with any units from the rows below them."""

import re

from torchabc.tables import words
from torchabc.tables.cells import Cell, Grid, Row, plain
from torchabc.tables.dates import stamps
from torchabc.tables.evidence import Evidence
from torchabc.tables.numbers import readings
from torchabc.tables.text import split_comment
from torchabc.tables.units import parse_unit

_COLUMN_FORMAT = re.compile(r"\d+[sdn]")  # as in the RDB files of the US Geological Survey


def take_header(
    grid: Grid,
    above: list[Row],
    first_data: Row,
    used: list[int],
    stated: int | None,
    evidence: Evidence,
) -> list[Cell]:
    """The rows that give the header are removed from `above`. `used` are the filled columns."""
    details: list[Row] = []
    while stated != 0 and len(above) > 1 and above[-1].number != stated:
        if not (stated or _continues(above[-2], above[-1], used)):
            break
        details.append(above.pop())
    if stated != 0 and above and (stated or _fills_columns(above[-1], used)):
        number, names = above.pop()
        reason = "the case states it" if stated else "it names the columns just above their figures"
    elif stated is None and (commented := _in_a_comment(grid, first_data)):
        (number, names), reason = commented, "this comment has a name for each column"
    else:
        evidence.conclude("header", "none", "no row names the columns")
        return [""] * len(first_data.cells)
    evidence.conclude("header", f"row {number}", reason)
    for row in details:
        if _gives_formats(row.cells):
            evidence.leave_out(f"row {row.number}", "it gives the columns' formats")
        else:
            evidence.conclude("header", f"row {row.number}", "it gives the columns' units")
            names = list(map(_with_unit, names, row.cells))
    return names


def describes_columns(cells: list[Cell]) -> bool:
    """Whether a row gives units or formats, and so stands below the names."""
    if any(readings(cell) or stamps(cell) for cell in cells):
        return False
    # The first cell may say how the dates are written.
    are_units = [_looks_like_a_unit(cell) for cell in cells[1:] or cells if not words.is_gap(cell)]
    names_nothing = (
        words.is_gap(cells[0]) or words.names_units(cells[0]) or _looks_like_a_unit(cells[0])
    )
    return _gives_formats(cells) or all(are_units) or (names_nothing and any(are_units))


def _continues(names: Row, below: Row, used: list[int]) -> bool:
    upper, lower = ([row.cells[place] for place in used] for row in (names, below))
    # One word below the only column of figures is its unit, even if we do not know that unit.
    lone = (
        len(used) == 2 and words.time_part(upper[0]) and lower[0] == "" and not readings(lower[1])
    )
    return _fills_columns(names, used) and bool(lone or describes_columns(lower))


def _fills_columns(row: Row, used: list[int]) -> bool:
    """A title fills one cell; a header fills all, but perhaps not that of the labels."""
    filled = [place for place in used if row.cells[place] != ""]
    return len(filled) > 1 or filled == used[-1:]


def _in_a_comment(grid: Grid, first_data: Row) -> Row | None:
    number = max((n for n in grid.comments if n < first_data.number), default=0)
    cells = split_comment(grid.comments.get(number, ""), grid.delimiter)
    if not 1 < len(cells) == len(first_data.cells):
        return None
    short = all(len(plain(cell).split()) <= 2 and not words.starts_a_note(cell) for cell in cells)
    return Row(number, cells) if short or words.time_part(cells[0]) else None


def _gives_formats(cells: list[Cell]) -> bool:
    texts = [plain(cell) for cell in cells if cell != ""]
    return bool(texts) and all(map(_COLUMN_FORMAT.fullmatch, texts))


def _looks_like_a_unit(cell: Cell) -> bool:
    text = plain(cell)
    return bool(re.fullmatch(r"[(\[].*[)\]]", text) or parse_unit(text))


def _with_unit(name: Cell, unit: Cell) -> Cell:
    """An unknown unit is kept too, so that it is reported and not passed over."""
    if words.is_gap(unit) or words.names_units(unit) or words.time_part(name):
        return name
    return f"{plain(name)} ({plain(unit).strip('()[]')})"
