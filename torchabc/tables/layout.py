"""Finds the table in a grid: its header, its rows of data, and the remarks around them."""

import re
from collections import Counter
from itertools import pairwise

from torchabc.tables import words
from torchabc.tables.affixes import without_affixes
from torchabc.tables.cells import Cell, Grid, Row, plain
from torchabc.tables.dates import is_season, stamps
from torchabc.tables.evidence import Evidence
from torchabc.tables.header import describes_columns, take_header
from torchabc.tables.keys import FileKeys
from torchabc.tables.numbers import readings, whole_number
from torchabc.tables.table import Column, Remark, Table

_FOOTNOTE_MARK = re.compile(r"[*†‡#]+|\(?\w\)|\[\w\]")
_LISTED_REMARKS = 8


def find_table(grid: Grid, keys: FileKeys, evidence: Evidence, named_rows: bool = False) -> Table:
    """With `named_rows`, a last row such as "Mean flow" is data if the others have names too."""
    rows = [row for row in grid.rows if row.number <= (keys.last_row or row.number)]
    if len(rows) < len(grid.rows):
        evidence.leave_out(f"the rows after row {keys.last_row}", "the case states last_row")
    rows, affixes = without_affixes(rows)
    if not any(readings(cell) for row in rows for cell in row.cells):
        raise ValueError("no numbers were found")
    kinds = _usual_kinds(rows)
    end = len(rows) if keys.last_row else _end_of_data(rows, kinds, named_rows, evidence)
    rows, below = rows[:end], rows[end:]
    kinds = _usual_kinds(rows)
    start = (
        _first_data_row(rows, kinds) if keys.header_row is None else _after(rows, keys.header_row)
    )
    above, body = rows[:start], _without_interruptions(rows[start:], rows[:start], kinds, evidence)
    used = [place for place in range(len(kinds)) if any(row.cells[place] != "" for row in body)]
    header = take_header(grid, above, body[0], used, keys.header_row, evidence)
    if grid.delimiter == ",":
        _check_no_split_numbers(header, body)

    # A year without any value is a gap, not an empty column.
    filled, places = set(used), [f"row {row.number}" for row in body]
    columns = [
        Column(name, [row.cells[place] for row in body], places, place + 1, affixes.get(place, ""))
        for place, name in enumerate(header)
        if place in filled or is_season(name)
    ]
    empty = [
        n for place, n in enumerate(header) if n != "" and place not in filled and not is_season(n)
    ]
    for name in empty:
        evidence.leave_out(f"column {plain(name)!r}", "it is empty")
    remarks = [Remark(*row, is_title=True) for row in above]
    if grid.delimiter == " ":  # there a title's words are no cells
        remarks = [remark._replace(cells=[remark.text]) for remark in remarks]
    remarks += [Remark(number, [text], False) for number, text in grid.comments.items()]
    labels = [_label(row) for row in below]
    remarks += [
        Remark(*row, False)
        for row, label in zip(below, labels, strict=True)
        if not words.is_summary(label)
    ]
    _list_remarks(sorted(remarks), evidence)
    summaries = [plain(label) for label in labels if words.is_summary(label)]
    return Table(columns, remarks, grid.delimiter, grid.sheet, grid.legible, empty, summaries)


def _kind(cell: Cell) -> str:
    return "" if cell == "" else "number" if readings(cell) else "date" if stamps(cell) else "text"


def _label(row: Row) -> Cell:
    return next((cell for cell in row.cells if cell != "" and not readings(cell)), "")


def _usual_kinds(rows: list[Row]) -> list[str]:
    """What each column holds, judged from the rows just past the middle."""
    later = (rows[len(rows) // 4 :] if len(rows) > 2000 else rows)[:2000]
    with_numbers = [row for row in later if any(map(readings, row.cells))]
    with_numbers = with_numbers or [row for row in rows if any(map(readings, row.cells))]
    sample = with_numbers[len(with_numbers) // 2 :][:200]
    columns = zip(*(row.cells for row in sample), strict=True)
    return [Counter(map(_kind, cells)).most_common(1)[0][0] for cells in columns]


def _fits(row: Row, kinds: list[str]) -> list[bool]:
    pairs = zip(row.cells, kinds, strict=True)
    return [_kind(cell) == kind for cell, kind in pairs if kind in ("number", "date")]


def _end_of_data(rows: list[Row], kinds: list[str], named_rows: bool, evidence: Evidence) -> int:
    first_data = next(at for at, row in enumerate(rows) if any(map(readings, row.cells)))
    end = len(rows)
    while end - 1 > first_data:
        row, label = rows[end - 1], _label(rows[end - 1])
        if words.is_summary(label) and "date" not in map(_kind, row.cells):
            name_above = rows[first_data].cells[row.cells.index(label)]
            if named_rows and _kind(name_above) == "text" and not words.is_gap(name_above):
                if not words.is_bare_summary(label):
                    break
                message = f"row {row.number} ({plain(label)!r}) is taken for a summary"
                evidence.doubt(message, "last_row = ...")
            evidence.leave_out(f"row {row.number}", f"{plain(label)!r} marks a summary")
        elif not _is_note(row, kinds):
            break
        end -= 1
    return end


def _is_note(row: Row, kinds: list[str]) -> bool:
    """A row with only a faulty figure or a gap is no note: it is data, and must be reported."""
    first, *others = (cell for cell in row.cells if cell != "")
    if _kind(first) == "text" and (
        words.starts_a_note(first) or not (others or words.is_gap(first))
    ):
        return True
    if "date" in kinds and all(map(words.is_error, (first, *others))):
        return True  # formulas that were copied down past the last date
    in_prose = any(re.search(r"[^\W\d]{2} +[^\W\d]", plain(cell)) for cell in (first, *others))
    marked = bool(others) and bool(_FOOTNOTE_MARK.fullmatch(plain(first)))
    return (marked or in_prose) and not any(_fits(row, kinds))


def _after(rows: list[Row], header_row: int) -> int:
    """Where the data start below a stated header, and any rows of units or formats."""
    if header_row and all(row.number != header_row for row in rows):
        raise ValueError(f"header_row: row {header_row} is empty, or lies below the figures")
    later = (at for at, row in enumerate(rows) if row.number > header_row)
    start = next((at for at in later if not describes_columns(rows[at].cells)), None)
    if start is None:
        raise ValueError(f"header_row: there are no figures below row {header_row}")
    return start


def _first_data_row(rows: list[Row], kinds: list[str]) -> int:
    first_number = next(at for at, row in enumerate(rows) if any(map(readings, row.cells)))
    start = next((at for at, row in enumerate(rows) if all(_fits(row, kinds))), first_number)
    if _has_numbers_as_names(rows[start : start + 2], kinds):
        return start + 1
    # A faulty first row is still data, and must be reported and not skipped.
    while start and any(_fits(rows[start - 1], kinds)):
        if _has_numbers_as_names(rows[start - 1 : start + 1], kinds):
            break
        start -= 1
    return start


def _has_numbers_as_names(rows: list[Row], kinds: list[str]) -> bool:
    """Whether the first of two rows is a header such as `date,10,50,90` or `year,1,2,3`."""
    if len(rows) < 2:
        return False
    first, below = (next(at for at, cell in enumerate(row.cells) if cell != "") for row in rows)
    cells = rows[0].cells
    corner = cells[min(first, below)]
    if words.time_part(corner) and kinds[below] != "text":
        return True
    no_date = not re.search(r"\d", plain(corner)) and not stamps(corner)
    if kinds[below] == "date" and no_date and len(cells) - cells.count("") > 2:
        return True
    names = [cell for cell in cells if readings(cell)]
    numbers = [whole_number(cell) or 0 for cell in names]
    counts = len(names) > 1 and all(b == a + 1 or (a, b) == (12, 1) for a, b in pairwise(numbers))
    years = bool(names) and all(map(is_season, names))
    if first > below or (_kind(cells[first]) == "text" and not is_season(cells[first])):
        return years or (counts and len(names) > 2 and numbers[0] <= 12)
    return years and counts and _kind(cells[first]) == "number"


def _without_interruptions(
    body: list[Row], above: list[Row], kinds: list[str], evidence: Evidence
) -> list[Row]:
    """A long record may repeat its header on each page, or sum up each year."""
    headers, kept = [row.cells for row in above[-3:]], []
    dates = kinds.index("date") if "date" in kinds else None
    for row in body:
        label = "" if dates is None else row.cells[dates]
        if row.cells in headers:
            evidence.leave_out(f"row {row.number}", "it repeats the header")
        elif words.is_summary(label) and not stamps(label):
            evidence.leave_out(f"row {row.number}", f"{plain(label)!r} marks a summary")
        else:
            kept.append(row)
    if not kept:
        raise ValueError("no rows of figures were found")
    return kept


def _check_no_split_numbers(header: list[Cell], body: list[Row]) -> None:
    named = [place for place, cell in enumerate(header) if cell != ""]
    for row in body:
        if named and any(readings(cell) for cell in row.cells[named[-1] + 1 :] if cell != ""):
            raise ValueError(
                f"row {row.number} has more cells than the header; a comma inside a number needs"
                " quotes, or save the file with semicolons"
            )


def _list_remarks(remarks: list[Remark], evidence: Evidence) -> None:
    reason = "a remark, which is only searched for units"
    for remark in remarks[:_LISTED_REMARKS]:
        evidence.leave_out(f"row {remark.number}: {remark.text[:60]!r}", reason)
    if rest := remarks[_LISTED_REMARKS:]:
        evidence.leave_out(
            f"{len(rest)} more, in rows {rest[0].number} to {rest[-1].number}", reason
        )
