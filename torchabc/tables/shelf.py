"""The files of one case. Each is parsed once, however many series name it."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from torchabc.tables.cells import MOST_BYTES, Grid, Row, check_size
from torchabc.tables.evidence import Evidence
from torchabc.tables.keys import FileKeys
from torchabc.tables.layout import find_table
from torchabc.tables.table import Table
from torchabc.tables.text import decode, split_text
from torchabc.tables.workbook import SIGNATURES, read_workbook

Found = TypeVar("Found")


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise ValueError("this is not a file" if path.exists() else "there is no such file")
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"the file is larger than the limit of {MOST_BYTES // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"the file cannot be read: {error.strerror}") from None


class Shelf:
    def __init__(self, folder: Path, encoding: str | None = None) -> None:
        self.folder, self.encoding = folder, encoding
        self._kept: dict[Hashable, tuple[Any, Evidence]] = {}

    def once(self, key: Hashable, evidence: Evidence, find: Callable[[Evidence], Found]) -> Found:
        """What `find` gives or raises, with its evidence, computed only at the first call."""
        if key not in self._kept:
            own = Evidence()
            try:
                self._kept[key] = find(own), own
            except ValueError as error:
                self._kept[key] = error, own
        found, own = self._kept[key]
        evidence.include(own)
        if isinstance(found, ValueError):
            raise ValueError(str(found))
        return found

    def grid(self, keys: FileKeys, evidence: Evidence, least_columns: int = 1) -> Grid:
        path = self.folder / keys.file.replace("\\", "/")  # cases written on Windows
        key = path, keys.sheet, keys.encoding, keys.separator, least_columns
        return self.once(key, evidence, lambda own: self._read(path, keys, least_columns, own))

    def table(self, keys: FileKeys, evidence: Evidence) -> Table:
        grid = self.grid(keys, evidence)
        key = id(grid), keys.header_row, keys.last_row
        whole = self.once(key, evidence, lambda own: find_table(grid, keys, own))
        return self.once(
            (whole, str(keys.where)), evidence, lambda own: whole.only(keys.where, own)
        )

    def _read(self, path: Path, keys: FileKeys, least_columns: int, evidence: Evidence) -> Grid:
        content = read_bytes(path)
        if content.startswith(SIGNATURES):
            grid = read_workbook(content, keys.sheet, evidence)
        elif keys.sheet is not None:
            raise ValueError("sheet is given, but this is not a spreadsheet")
        else:
            text, legible = decode(content, keys.encoding or self.encoding, evidence)
            grid = split_text(text, keys.separator, least_columns, evidence)._replace(
                legible=legible
            )
        rows = [row for row in grid.rows if any(cell != "" for cell in row.cells)]
        if not rows:
            raise ValueError("the file is empty")
        width = max(len(row.cells) for row in rows)
        check_size(width * len(rows))
        padded = [Row(number, cells + [""] * (width - len(cells))) for number, cells in rows]
        return grid._replace(rows=padded)
