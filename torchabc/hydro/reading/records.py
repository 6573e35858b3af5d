"""A table with a column for each plant: its levels, its outflows or its energy."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.checks import unknown
from torchabc.hydro.model.case import Case, Plant
from torchabc.hydro.reading.sources import Reading, quantity_of, to_float
from torchabc.spreadsheet import as_text
from torchabc.tables.cells import Cell, name_key, plain
from torchabc.tables.column_units import Quantity, unit_of
from torchabc.tables.evidence import Evidence
from torchabc.tables.file_cache import FileCache
from torchabc.tables.keys import SeriesFile
from torchabc.tables.matching import match_rows
from torchabc.tables.numbers import readings
from torchabc.tables.reshaping import split_columns
from torchabc.tables.series import in_periods
from torchabc.tables.table import Column, Table
from torchabc.tables.units import parse_unit, without_unit

LEVEL, OUTFLOW = quantity_of("length"), quantity_of("flow")
# It is read as the mean power of each period.
ENERGY = Quantity(("power", "energy"), "energ|generat|output|电量")

Columns = Mapping[str, tuple[Column, list[Column]]]  # by plant, each with the labels of its rows


class Record(NamedTuple):
    values: Tensor  # [periods]
    places: list[str]


def read_records(case: Case, path: Path, quantity: Quantity, reading: Reading) -> dict[str, Record]:
    with reading.in_file(str(path)) as evidence:
        table = open_table(path, evidence)
        return records_in(case, table, plant_columns(case, table), quantity, reading, evidence)


def open_table(path: Path, evidence: Evidence) -> Table:
    return FileCache(Path()).table(SeriesFile(file=str(path)), evidence)


def plant_columns(case: Case, table: Table) -> Columns:
    labels, values = split_columns(table)
    columns: dict[str, tuple[Column, list[Column]]] = {}
    for column in values:
        name = case.plant_names[0]
        if not len(values) == len(case.river) == 1:
            name = match_name(column.header, case.plant_names, "plant")
        if columns.setdefault(name, (column, labels))[0] is not column:
            raise ValueError(f"there are two columns for plant {name!r}")
    return columns


def match_name(cell: Cell, names: tuple[str, ...], kind: str) -> str:
    known = {name_key(spelling): name for name in names for spelling in (as_text(name), name)}
    for text in (plain(cell), without_unit(plain(cell))):
        if name_key(text) in known:
            return known[name_key(text)]
    raise ValueError(unknown(kind, plain(cell), names))


def records_in(
    case: Case,
    table: Table,
    columns: Columns,
    quantity: Quantity,
    reading: Reading,
    evidence: Evidence,
) -> dict[str, Record]:
    records, keys, is_level = {}, SeriesFile(file="record"), quantity is LEVEL
    for plant in (plant for plant in case.river if plant.name in columns):
        with reading.at(f"plant {plant.name!r}"):
            column, labels = columns[plant.name]
            match = match_rows(labels, len(column.cells), case.calendar, keys, evidence, is_level)
            unit, plan = unit_of(table, column, quantity, None, evidence), match.plans[""]
            if unit is None and quantity is ENERGY:
                unit = parse_unit("GWh")
                evidence.doubt("it names no unit, so GWh are assumed; put one in its header")
            mark = _mark_of_levels(column, plant) if is_level else None
            (numbers,) = in_periods(
                table, column, [plan], unit, quantity, mark, evidence, match.dating(case.calendar)
            )
            places = [column.places[shares[-1].row] for shares in plan]
            values = torch.tensor(
                list(map(to_float, numbers, places)), dtype=torch.float64, device="cpu"
            )
            records[plant.name] = Record(values, places)
    return records


def _mark_of_levels(column: Column, plant: Plant) -> str | None:
    """174.500 is no doubt for a reservoir that stands at 175 m."""
    start = abs(float(plant.data.level_start))
    for cell in column.cells:
        found = readings(cell)
        if len(set(found.values())) > 1:
            return min(found, key=lambda mark: abs(abs(float(found[mark])) - start))
    return None
