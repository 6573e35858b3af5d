"""Numbers as people write them. The decimal mark is decided from a whole column."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache

from torchabc.tables.cells import Cell, plain

_GROUPS = {".": r"[, '’]", ",": r"[. '’]"}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
        rf"(?:\{mark}\d*)?|\{mark}\d+)(?:[eE][-+]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, group in _GROUPS.items()
}


@lru_cache(maxsize=4096)
def readings(cell: Cell) -> dict[str, Decimal]:
    """The cell's value under each decimal mark that can read it."""
    if isinstance(cell, float):
        return dict.fromkeys(".,", Decimal(repr(cell)))
    if not isinstance(cell, str):
        return {}
    text = plain(cell).removeprefix("'")
    return {
        mark: Decimal(re.sub(_GROUPS[mark], "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def whole_number(cell: Cell) -> int | None:
    values = set(readings(cell).values())
    if len(values) != 1 or (value := values.pop()) != value.to_integral() or abs(value) > 10**9:
        return None
    return int(value)


def _proven_marks(cells: Iterable[Cell]) -> list[str]:
    return [next(iter(found)) for found in map(readings, cells) if len(found) == 1]


def decimal_mark(
    column: Sequence[Cell], others: Iterable[Cell], delimiter: str | None
) -> tuple[str | None, bool]:
    """The column's decimal mark, or None if it is ambiguous; and whether it is only presumed."""
    if proven := _proven_marks(column):
        return max(".,", key=proven.count), False
    doubtful = [plain(cell) for cell in column if len(set(readings(cell).values())) > 1]
    if not doubtful:
        return ".", False
    # What is left looks like 1,234 or 1.234.
    separators = {mark for text in doubtful for mark in ".," if mark in text}
    if len(separators) > 1:
        return None, False
    separator = separators.pop()
    as_thousands = "," if separator == "." else "."
    if len(elsewhere := set(_proven_marks(others))) == 1:
        return elsewhere.pop(), False
    if delimiter == "," and separator == ".":
        return ".", False
    # Beside 850, the 1,200 is twelve hundred: a column with decimals would show 850,000.
    has_hundreds = any(100 <= (whole_number(cell) or 0) < 1000 for cell in column)
    if has_hundreds and all(abs(readings(text)[separator]) < 100 for text in doubtful):
        return as_thousands, False
    return (as_thousands, True) if delimiter == "," else (None, False)
