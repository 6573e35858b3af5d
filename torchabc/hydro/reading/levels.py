"""End levels to simulate: a schedule.csv, or a table with a column for each plant."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.checks import unknown
from torchabc.hydro.case import Case, Plant
from torchabc.hydro.reading.sources import Reading, quantity_of, to_float
from torchabc.spreadsheet import as_text
from torchabc.tables.cells import Cell, name_key, plain
from torchabc.tables.column_units import unit_of
from torchabc.tables.evidence import Evidence
from torchabc.tables.keys import SeriesFile
from torchabc.tables.matching import match_rows
from torchabc.tables.numbers import readings
from torchabc.tables.reshaping import split_columns
from torchabc.tables.series import in_periods
from torchabc.tables.shelf import Shelf
from torchabc.tables.table import Column, Table
from torchabc.tables.units import without_unit

GIVEN = "given"
_LEVEL = quantity_of("length")


class Operation(NamedTuple):
    label: str
    scenario: int
    levels: Tensor  # [plants in river order, periods]


def read_levels(case: Case, path: Path, reading: Reading) -> list[Operation]:
    with reading.in_file(str(path)) as evidence:
        table = Shelf(Path()).table(SeriesFile(file=str(path)), evidence)
        named = {name_key(column.header): column for column in table.columns}
        if {"plant", "levelendm"} <= named.keys():
            return _from_schedule(case, table, named, reading, evidence)
        labels, values = split_columns(table)
        columns: dict[str, tuple[Column, list[Column]]] = {}
        for column in values:
            only_choice = len(values) == len(case.river) == 1
            name = (
                case.plant_names[0]
                if only_choice
                else _match(column.header, case.plant_names, "plant")
            )
            if columns.setdefault(name, (column, labels))[0] is not column:
                raise ValueError(f"there are two columns for plant {name!r}")
        levels = _levels(case, table, columns, reading, evidence)
        return [Operation(GIVEN, scenario, levels) for scenario in range(len(case.scenarios))]


def _match(cell: Cell, names: tuple[str, ...], kind: str) -> str:
    known = {name_key(spelling): name for name in names for spelling in (as_text(name), name)}
    for text in (plain(cell), without_unit(plain(cell))):
        if name_key(text) in known:
            return known[name_key(text)]
    raise ValueError(unknown(kind, plain(cell), names))


def _from_schedule(
    case: Case, table: Table, named: dict[str, Column], reading: Reading, evidence: Evidence
) -> list[Operation]:
    def cell(name: str, row: int) -> str:
        return plain(named[name].cells[row]) if name in named else ""

    blocks: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, place in enumerate(named["plant"].places):
        with reading.at(place):
            plant = _match(cell("plant", row), case.plant_names, "plant")
        blocks[cell("algorithm", row) or GIVEN, cell("scenario", row)][plant].append(row)
    labels = [named[name] for name in ("period", "start") if name in named]
    operations = []
    for (algorithm, scenario), plants in blocks.items():
        columns = {
            plant: (named["levelendm"].part(rows), [label.part(rows) for label in labels])
            for plant, rows in plants.items()
        }
        levels = _levels(case, table, columns, reading, evidence)
        # A plan made for one inflow may be tried on all of a case's scenarios.
        chosen = list(range(len(case.scenarios)))
        if (scenario and len({name for _, name in blocks}) > 1) or scenario in case.scenarios:
            chosen = [case.scenarios.index(_match(scenario, case.scenarios, "scenario"))]
        operations += [Operation(algorithm, index, levels) for index in chosen]
    return operations


def _levels(
    case: Case,
    table: Table,
    columns: dict[str, tuple[Column, list[Column]]],
    reading: Reading,
    evidence: Evidence,
) -> Tensor:
    levels = []
    for plant in case.river:
        with reading.at(f"plant {plant.name!r}"):
            if plant.name not in columns:
                levels.append(fixed_levels(plant))
                continue
            column, labels = columns[plant.name]
            keys, count = SeriesFile(file="levels"), len(column.cells)
            plan = match_rows(labels, count, case.calendar, keys, evidence, end_levels=True).plans[
                ""
            ]
            unit = unit_of(table, column, _LEVEL, None, evidence)
            mark = _mark_of_levels(column, plant)
            (numbers,) = in_periods(
                table, column, [plan], unit, _LEVEL, mark, evidence, case.calendar
            )
            places = [column.places[shares[-1].row] for shares in plan]
            metres = list(map(to_float, numbers, places))
            levels.append(torch.tensor(metres, dtype=torch.float64, device="cpu"))
            check_near_curve(plant, levels[-1], places)
    return torch.stack(levels)


def _mark_of_levels(column: Column, plant: Plant) -> str | None:
    """174.500 is no doubt for a reservoir that stands at 175 m."""
    start = abs(float(plant.data.level_start))
    for cell in column.cells:
        found = readings(cell)
        if len(set(found.values())) > 1:
            return min(found, key=lambda mark: abs(abs(float(found[mark])) - start))
    return None


def fixed_levels(plant: Plant) -> Tensor:
    """A run-of-river plant's levels need not be given."""
    low, high = plant.data.level_range()
    if not (low == high).all() or not (low == low[:, :1]).all():
        raise ValueError("its levels are missing")
    return low[:, 0, 0]


def check_near_curve(plant: Plant, levels: Tensor, places: list[str]) -> None:
    """A level a little past the curve breaks a limit; one far past it is a wrong figure."""
    first, last = plant.data.storage_curve.x[[0, -1]].tolist()
    far = ~((levels >= 2 * first - last) & (levels <= 2 * last - first))
    if far.any():
        period = int(far.nonzero()[0])
        raise ValueError(
            f"{places[period]}: expected a level near the storage curve's {first:g} to {last:g} m,"
            f" not {levels[period]:g}"
        )
