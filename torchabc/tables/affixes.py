"""Columns whose figures each carry their unit or currency, as in `410 m` or `€12.50`."""

import re
from collections import Counter

from torchabc.tables.cells import Cell, Row, plain
from torchabc.tables.numbers import readings
from torchabc.tables.units import parse_unit

CURRENCY = r"[A-Z]{0,2}[$€£¥₹]|EUR|USD|GBP|CHF|元"
_BEFORE = re.compile(rf"(?P<sign>-?)(?P<affix>{CURRENCY}) ?(?P<figure>-?[\d.,' ]+)")
_AFTER = re.compile(r"(?P<sign>)(?P<figure>[-+]?[\d.,' ]*\d) ?(?P<affix>[^\d\s.,:/-].{0,15})")
_SAMPLE = 100


def without_affixes(rows: list[Row]) -> tuple[list[Row], dict[int, str]]:
    """The rows with bare figures, and what was taken from each column, by its index."""
    sample, affixes = rows[:: 1 + len(rows) // _SAMPLE], {}
    for place in range(len(rows[0].cells) if rows else 0):
        cells = [row.cells[place] for row in sample if re.search(r"\d", str(row.cells[place]))]
        found = Counter(affix for _, affix in map(_split, cells) if affix)
        # A column that says "1000 m3/s" throughout is a column of units.
        are_units = sum(bool(parse_unit(plain(cell))) for cell in cells) > len(cells) / 2
        for affix, count in found.most_common(1):
            if count > max(1, len(cells) / 2) and not (are_units and len(set(cells)) <= 2):
                affixes[place] = affix

    def bare(place: int, cell: Cell) -> Cell:
        figure, affix = _split(cell) if place in affixes else (cell, "")
        return figure if affix == affixes.get(place) else cell

    if affixes:
        rows = [Row(n, [bare(*each) for each in enumerate(cells)]) for n, cells in rows]
    return rows, affixes


def _split(cell: Cell) -> tuple[Cell, str]:
    text = plain(cell)[:80]
    found = _BEFORE.fullmatch(text) or _AFTER.fullmatch(text)
    if not found or not readings(figure := found["sign"] + found["figure"]):
        return cell, ""
    known = re.fullmatch(CURRENCY, found["affix"]) or parse_unit(found["affix"])
    # A capital letter is rather a flag, or "million".
    return (figure, found["affix"]) if known and found["affix"] != "M" else (cell, "")
