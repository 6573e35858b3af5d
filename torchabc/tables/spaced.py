"""Tables that are set with spaces, in which an empty cell leaves no separator behind."""

import re
from collections import Counter
from itertools import pairwise

from torchabc.tables.cells import Cell, Row, check_size, tidy
from torchabc.tables.evidence import Evidence

# Text in quotes, or a word with any unit in brackets after it.
_TOKEN = re.compile(r'"[^"]*"|[^ \t\n]+(?: +[(\[][^ \t\n]*)*')
_FIGURE = re.compile(r"[-+]?[.,]?\d[\d.,'’eE+-]*")
_DATE_AND_TIME = re.compile(r"\s*\d+[-./]\d+[-./]\d+ \d\d?:\d\d")

Tokens = list[re.Match[str]]


def split_at_spaces(lines: list[str], evidence: Evidence) -> list[Row]:
    tokens, count = list[Tokens](), 0
    for line in lines:
        tokens.append(list(_TOKEN.finditer(line)))
        check_size(count := count + len(tokens[-1]) + 1)
    rows = [
        Row(number, [tidy(t[0].strip('"')) for t in row]) for number, row in enumerate(tokens, 1)
    ]
    # Only a row that ends in a figure can have lost one without showing it.
    data = [n for n, row in enumerate(tokens) if len(row) > 1 and _FIGURE.fullmatch(row[-1][0])]
    with_figures = [row for row in tokens if any(_FIGURE.fullmatch(t[0]) for t in row)]
    # A title may hold a figure too, but its words are set with single spaces.
    aligned_rows = [row for row in with_figures if _is_aligned(row[0].string)]
    widths = Counter(
        map(len, aligned_rows if 2 * len(aligned_rows) >= len(with_figures) else with_figures)
    )
    width = max(widths, key=lambda each: (widths[each], each), default=0)
    full = [n for n in data if len(tokens[n]) == width]
    if full:
        starts = {token.start(): place for n in full for place, token in enumerate(tokens[n])}
        ends = {token.end(): place for n in full for place, token in enumerate(tokens[n])}
        for n in data:
            if len(tokens[n]) < width and (n > full[0] or tokens[n][0][0][0].isdigit()):
                places = [starts.get(t.start(), ends.get(t.end(), -1)) for t in tokens[n]]
                aligned = _is_aligned(lines[n])
                rows[n] = _with_gaps(rows[n], places if aligned else [-1], width, evidence)
    return _with_times_joined(rows, lines, width)


def _is_aligned(line: str) -> bool:
    return "  " in line.strip() or "\t" in line


def _with_gaps(row: Row, places: list[int], width: int, evidence: Evidence) -> Row:
    """Put each cell of a short row below the column that it lines up with."""
    if places[0] < 0 or any(a >= b for a, b in pairwise(places)):
        evidence.doubt(
            f"row {row.number} lacks a figure, and its spaces do not show which. The last is taken"
            " to be missing; write NA in its place"
        )
        return row
    by_place: dict[int, Cell] = dict(zip(places, row.cells, strict=True))
    return Row(row.number, [by_place.get(place, "") for place in range(width)])


def _with_times_joined(rows: list[Row], lines: list[str], width: int) -> list[Row]:
    """A date and its time are one cell, if the header has only one name for them."""
    timed = [bool(_DATE_AND_TIME.match(line)) for line in lines]
    above = [row for row in rows[: timed.index(True)] if row.cells] if any(timed) else []
    if not above or len(above[-1].cells) != width - 1:
        return rows
    return [
        Row(number, [f"{cells[0]} {cells[1]}", *cells[2:]]) if has_time else Row(number, cells)
        for (number, cells), has_time in zip(rows, timed, strict=True)
    ]
