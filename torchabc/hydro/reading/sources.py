"""What series and curves share: where they come from, and how their faults are told."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

from torchabc.hydro.reading.schema import LARGEST, FileKeys
from torchabc.tables.cells import Grid, read_grid
from torchabc.tables.table import Column, Table
from torchabc.tables.units import Unit, parse_unit


@dataclass
class Reading:
    """Knows the place being read, and puts it before every error and warning."""

    folder: Path
    warnings: list[str] = field(default_factory=list)
    _places: list[str] = field(default_factory=list)
    _grids: dict[tuple[Path, str | int | None], Grid] = field(default_factory=dict)

    @contextlib.contextmanager
    def at(self, place: str) -> Iterator[None]:
        self._places.append(place)
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        finally:
            self._places.pop()

    def warn(self, message: str) -> None:
        warning = ": ".join([*self._places, message])
        if warning not in self.warnings:
            self.warnings.append(warning)

    def grid(self, keys: FileKeys) -> Grid:
        # Cases written on Windows have backslashes.
        source = self.folder / keys.file.replace("\\", "/"), keys.sheet
        if source not in self._grids:
            self._grids[source] = read_grid(*source)
        return self._grids[source]


def unit_of(table: Table, column: Column, stated: str | None, kinds: Sequence[str]) -> Unit | None:
    if stated is None:
        return table.unit(column, kinds)
    unit = parse_unit(stated)
    if unit is None or unit.kind not in kinds:
        raise ValueError(f"unit: {stated!r} is not a known unit of {kinds[0]}")
    return unit


def inline_number(value: Any, place: str) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{place}expected a number, not {value!r:.60}")
    return Decimal(repr(value))


def to_float(value: Decimal, place: str) -> float:
    if not value.is_finite() or abs(value) > LARGEST:
        raise ValueError(f"{place}: expected a finite number up to {LARGEST:g}, not {value:.6g}")
    return float(value)
