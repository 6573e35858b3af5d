"""Curves: a list of pairs, or two columns of a table."""

from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

import torch

from torchabc.hydro.model.case import Input
from torchabc.hydro.model.curve import Curve
from torchabc.hydro.reading.schema import MOST_CURVE_POINTS, CurveFile, check_keys
from torchabc.hydro.reading.sources import (
    BASE_UNITS,
    Reading,
    conversion,
    inline_number,
    quantity_of,
    to_float,
)
from torchabc.tables.cells import Grid, Row, plain
from torchabc.tables.column_units import fitness, unit_of, without_broken
from torchabc.tables.evidence import Evidence
from torchabc.tables.figures import read_figures
from torchabc.tables.layout import find_table
from torchabc.tables.numbers import readings
from torchabc.tables.series import span
from torchabc.tables.table import Column, DataTable
from torchabc.tables.units import Unit

# Each curve's two quantities, and the kind of unit of each.
_AXES = {
    "storage_curve": (("level", "length"), ("storage", "volume")),
    "tailwater_curve": (("outflow", "flow"), ("level", "length")),
    "power_max_curve": (("head", "length"), ("power", "power")),
    "area_curve": (("level", "length"), ("area", "area")),
}
CURVES = tuple(_AXES)
_UNNAMED = [("", "0"), ("", "1")]  # no header, and then the one that pandas makes up


class Point(NamedTuple):
    x: float
    y: float
    place: str


class ReadCurve(NamedTuple):
    curve: Curve
    origin: tuple[str, str, str, str, str]  # file, sheet, columns, rows and units

    def described(self, plant: str, key: str) -> Input:
        x, y = self.curve.x.tolist(), self.curve.y.tolist()
        ends = (f"({x[end]:g}, {y[end]:g})" for end in (0, -1))
        return Input(
            plant,
            key,
            *self.origin,
            next(ends),
            next(ends),
            f"{min(y):g} to {max(y):g}, {len(x)} points",
        )


def read_curve(given: Any, key: str, storage_unit: Unit, reading: Reading) -> ReadCurve:
    if isinstance(given, dict):
        keys = check_keys(CurveFile, given)
        with reading.in_file(keys.file, keys.sheet) as evidence:
            return _from_file(keys, key, storage_unit, reading, evidence)
    (x_name, _), (y_name, _) = _AXES[key]
    if not isinstance(given, list):
        raise ValueError(f'expected a list of [{x_name}, {y_name}] pairs or {{ file = "..." }}')
    factors = [storage_unit.factor if kind == "volume" else 1 for _, kind in _AXES[key]]
    points = []
    for number, pair in enumerate(given, start=1):
        place = f"row {number}"
        if not isinstance(pair, list) or len(pair) != 2:
            raise ValueError(f"{place}: expected a pair [{x_name}, {y_name}], not {pair!r:.60}")
        x, y = (inline_number(v, f"{place}: ") * f for v, f in zip(pair, factors, strict=True))
        points.append(Point(to_float(x, place), to_float(y, place), place))
    units = (
        conversion([storage_unit], kind) if kind == "volume" else BASE_UNITS[kind]
        for _, kind in _AXES[key]
    )
    return ReadCurve(_checked(points, key), ("", "", "", "", "; ".join(units)))


def _from_file(
    keys: CurveFile, key: str, storage_unit: Unit, reading: Reading, evidence: Evidence
) -> ReadCurve:
    """The points may run down or across. The likelier way is tried first."""
    grid = reading.files.grid(keys, evidence, least_columns=2)
    across = _points_as_rows(grid)
    ways = [grid] if across is None else [grid, across]
    if across is not None and len(across.rows[-1].cells) == 2:
        above = grid.rows[-3].cells if len(grid.rows) > 2 else []
        if len(above) - above.count("") <= 3:  # no header names those many columns
            ways.reverse()
    faults = []
    for way in ways:
        own = Evidence()
        try:
            found = _from_grid(way, keys, key, storage_unit, reading, own, turned=way is across)
        except ValueError as fault:
            faults.append(fault)
            continue
        if way is across:
            own.conclude("points", "run across", "its long rows make a curve")
        evidence.include(own)
        return found
    raise faults[0]


def _from_grid(
    grid: Grid,
    keys: CurveFile,
    key: str,
    storage_unit: Unit,
    reading: Reading,
    evidence: Evidence,
    turned: bool,
) -> ReadCurve:
    if turned:
        table = replace(find_table(grid, keys, evidence, named_rows=True), turned=True)
        table = table.only(keys.where, evidence)
    else:
        table = reading.files.table(keys, evidence, least_columns=2)
    kinds = [kind for _, kind in _AXES[key]]
    columns = _choose(table, keys, key, evidence)
    evidence.note_columns((column.name for column in table.columns), used=False)
    evidence.note_columns((column.name for column in columns), used=True)
    axes, units = list[list[float]](), []
    for axis, (column, kind) in enumerate(zip(columns, kinds, strict=True)):
        quantity = quantity_of(kind, neighbours=(kinds[1 - axis],))
        unit = unit_of(table, column, quantity, keys.unit[axis] if keys.unit else None, evidence)
        if kind == "volume":
            column, unit = _with_dash_as_zero(column, axes[0], evidence), unit or storage_unit
        numbers = zip(
            read_figures(table, column, keys.decimal, evidence), column.places, strict=True
        )
        factor = unit.factor if unit else Decimal(1)
        axes.append([to_float(number * factor, place) for number, place in numbers])
        units.append(conversion([unit], kind))
    places = [place.replace("row", "column") if turned else place for place in columns[0].places]
    curve = _checked(list(map(Point, axes[0], axes[1], places)), key)
    if not keys.columns and not any(map(_looks_like, columns, kinds)):
        _doubt_the_order(columns, axes, kinds, key, evidence)
    if keys.header_row is None and [(c.header, plain(c.cells[0])) for c in columns] == _UNNAMED:
        evidence.doubt(
            "0 and 1 are taken for a point, but may name the columns", "header_row = ..."
        )
    rows = span(replace(columns[0], places=places), range(len(places)))
    names = ", ".join(column.name for column in columns)
    return ReadCurve(curve, (keys.file, table.sheet or "", names, rows, "; ".join(units)))


def _choose(table: DataTable, keys: CurveFile, key: str, evidence: Evidence) -> list[Column]:
    if keys.columns:
        columns = [table.find(name) for name in keys.columns]
        if columns[0] is columns[1]:
            raise ValueError("columns must name two different columns")
        return columns
    kinds, names = [kind for _, kind in _AXES[key]], " and ".join(name for name, _ in _AXES[key])
    columns = [c for c in table.columns if c.numeric and c.position not in table.filters]
    columns = without_broken(columns, [quantity_of(kind, (kind,)) for kind in kinds], evidence)
    if len(columns) == 3 and columns[0].counter:
        del columns[0]
    if len(columns) != 2:
        raise ValueError(
            f"expected two columns of numbers, {names}, but found {len(columns)}:"
            f" {table.listed(columns)}; choose them with columns = [...]"
        )
    straight, swapped = (sum(map(_looks_like, each, kinds)) for each in (columns, columns[::-1]))
    if swapped > straight:
        columns.reverse()
    reason = "their headers say so" if swapped != straight else "that is their usual order"
    evidence.conclude(names, f"{columns[0].name!r} and {columns[1].name!r}", reason)
    return columns


def _looks_like(column: Column, kind: str) -> int:
    return fitness(column, quantity_of(kind, neighbours=(kind,)))


def _doubt_the_order(
    columns: list[Column], axes: list[list[float]], kinds: list[str], key: str, evidence: Evidence
) -> None:
    """Levels differ by a small share of their size, and flows and storages by a large one."""
    level = kinds.index("length")
    spreads = [(max(axis) - min(axis)) / (max(map(abs, axis)) or 1) for axis in axes]
    if key != "power_max_curve" and spreads[level] > 0.6 and spreads[1 - level] < 0.3:
        message = (
            f"{columns[level].name!r} is taken for the level, but {columns[1 - level].name!r}"
            " looks more like one"
        )
        evidence.doubt(message, "columns = [...]")


def _with_dash_as_zero(storages: Column, levels: list[float], evidence: Evidence) -> Column:
    """Excel's accounting format shows 0 as a dash. Anywhere but at the bottom, it is a gap."""
    lowest = levels.index(min(levels))
    if plain(storages.cells[lowest]) not in ("-", "—"):
        return storages
    evidence.conclude(
        "dash", f"0 in {storages.places[lowest]}", "it is the storage at the lowest level"
    )
    return replace(storages, cells=[*storages.cells[:lowest], 0.0, *storages.cells[lowest + 1 :]])


def _points_as_rows(grid: Grid) -> Grid | None:
    """The grid on its side, if it ends in a few long rows of numbers."""
    long_rows = [
        row for row in grid.rows[-9:] if sum(bool(readings(cell)) for cell in row.cells) > 3
    ]
    count = len(long_rows)
    if not 2 <= count <= 8 or long_rows != grid.rows[-count:]:
        return None
    columns = enumerate(zip(*(row.cells for row in long_rows), strict=True), start=1)
    titles = [
        Row(row.number, [" ".join(map(plain, row.cells)), *[""] * (count - 1)])
        for row in grid.rows[:-count]
    ]
    return grid._replace(
        rows=titles + [Row(n, list(cells)) for n, cells in columns if any(c != "" for c in cells)]
    )


def _checked(points: list[Point], key: str) -> Curve:
    (x_name, _), (y_name, _) = _AXES[key]
    if len(points) > MOST_CURVE_POINTS:
        raise ValueError(f"there are {len(points)} points; the limit is {MOST_CURVE_POINTS}")
    points = sorted(points, key=lambda point: point.x)
    kept = points[:1]
    for low, high in pairwise(points):
        if low.x == high.x and low.y != high.y:
            raise ValueError(
                f"{high.place} repeats the {x_name} of {low.place} with another {y_name}"
            )
        if low.x == high.x:
            continue
        strictly = key == "storage_curve"
        if key != "power_max_curve" and (high.y < low.y or (strictly and high.y == low.y)):
            raise ValueError(
                f"{high.place}: the {y_name} must {'rise' if strictly else 'not fall'} with the"
                f" {x_name}, but at {high.x:g} it is not above that at {low.x:g} ({low.place})"
            )
        kept.append(high)
    for point in kept:
        if key in ("power_max_curve", "area_curve") and point.y < 0:
            raise ValueError(f"{point.place}: the {y_name} must not be negative")
    if len(kept) < 2:
        where = f" ({kept[0].place})" if kept else ""
        raise ValueError(f"expected at least two different points, but found {len(kept)}{where}")
    x, y = torch.tensor([point[:2] for point in kept], dtype=torch.float64, device="cpu").unbind(1)
    return Curve.through(x, y)
