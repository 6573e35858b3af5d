"""Curves: a list of pairs, or two columns of a table."""

import re
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

import torch

from torchabc.hydro.curve import Curve
from torchabc.hydro.reading.schema import MOST_CURVE_POINTS, CurveFile, check_keys
from torchabc.hydro.reading.sources import Reading, inline_number, to_float, unit_of
from torchabc.tables.cells import Grid, Row, plain
from torchabc.tables.numbers import readings
from torchabc.tables.table import Column, find_table
from torchabc.tables.units import units_in

# Each curve's two quantities, and the kind of unit of each.
_AXES = {
    "storage_curve": (("level", "length"), ("storage", "volume")),
    "tailwater_curve": (("outflow", "flow"), ("level", "length")),
    "power_max_curve": (("head", "length"), ("power", "power")),
}
_WORDS = {
    "length": "level|stage|elev|head|height|tailwater|pegel|höhe|水位|高程|水头",
    "volume": "stor|vol|capacity|inhalt|库容|蓄水",
    "flow": "flow|discharge|release|abfluss|流量|^q$",
    "power": "power|output|capacity|leistung|出力",
}


class Point(NamedTuple):
    x: float
    y: float
    place: str


def read_curve(given: Any, key: str, storage_factor: Decimal, reading: Reading) -> Curve:
    defaults = [storage_factor if kind == "volume" else Decimal(1) for _, kind in _AXES[key]]
    if isinstance(given, dict):
        keys = check_keys(CurveFile, given)
        with reading.at(keys.file):
            return _checked(_from_file(keys, key, defaults, reading), key)
    (x_name, _), (y_name, _) = _AXES[key]
    if not isinstance(given, list):
        raise ValueError(f'expected a list of [{x_name}, {y_name}] pairs or {{ file = "..." }}')
    points = []
    for number, pair in enumerate(given, start=1):
        place = f"row {number}"
        if not isinstance(pair, list) or len(pair) != 2:
            raise ValueError(f"{place}: expected a pair [{x_name}, {y_name}], not {pair!r:.60}")
        x, y = (inline_number(v, f"{place}: ") * f for v, f in zip(pair, defaults, strict=True))
        points.append(Point(to_float(x, place), to_float(y, place), place))
    return _checked(points, key)


def _from_file(keys: CurveFile, key: str, defaults: list[Decimal], reading: Reading) -> list[Point]:
    table = find_table(_points_as_rows(reading.grid(keys)))
    kinds = [kind for _, kind in _AXES[key]]
    if keys.columns:
        columns = [table.find(name, table.columns) for name in keys.columns]
        if columns[0] is columns[1]:
            raise ValueError("columns must name two different columns")
    else:
        columns = [column for column in table.columns if column.numeric]
        if len(columns) == 3 and columns[0].counter:
            del columns[0]
        if len(columns) != 2:
            found = ", ".join(column.name for column in columns[:12])
            names = " and ".join(name for name, _ in _AXES[key])
            raise ValueError(
                f"expected two columns of numbers, {names}, but found {len(columns)} ({found});"
                " choose them with columns = [...]"
            )
        if sum(map(_looks_like, columns[::-1], kinds)) > sum(map(_looks_like, columns, kinds)):
            columns.reverse()
    axes = []
    for axis, column in enumerate(columns):
        unit = unit_of(table, column, keys.unit[axis] if keys.unit else None, [kinds[axis]])
        factor = unit.factor if unit else defaults[axis]
        numbers = zip(table.numbers(column, keys.decimal, reading.warn), column.places, strict=True)
        axes.append([to_float(number * factor, place) for number, place in numbers])
    return list(map(Point, axes[0], axes[1], columns[0].places))


def _points_as_rows(grid: Grid) -> Grid:
    """Turns a curve that runs along two rows on its side."""
    long_rows = [row for row in grid.rows if sum(bool(readings(cell)) for cell in row.cells) > 3]
    if len(long_rows) != 2 or long_rows != grid.rows[-2:]:
        return grid
    pairs = zip(*(row.cells for row in long_rows), strict=True)
    titles = [Row(row.number, [" ".join(map(plain, row.cells)), ""]) for row in grid.rows[:-2]]
    turned = [Row(number, list(pair)) for number, pair in enumerate(pairs, 1) if pair != ("", "")]
    return grid._replace(rows=titles + turned)


def _looks_like(column: Column, kind: str) -> int:
    header = plain(column.header)
    by_unit = any(unit.kind == kind for unit in units_in(header))
    return 2 * by_unit + bool(re.search(_WORDS[kind], header.casefold()))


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
        if key != "tailwater_curve" and point.y < 0:
            raise ValueError(f"{point.place}: the {y_name} must not be negative")
    if len(kept) < 2:
        where = f" ({kept[0].place})" if kept else ""
        raise ValueError(f"expected at least two different points, but found {len(kept)}{where}")
    x, y = torch.tensor([point[:2] for point in kept], dtype=torch.float64, device="cpu").unbind(1)
    return Curve.through(x, y)
