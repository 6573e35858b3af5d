"""A table of each plant's end levels, outflows or energy, such as a schedule.csv."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.checks import unknown
from torchabc.files import as_text
from torchabc.hydro.model.case import Case, Plant
from torchabc.hydro.model.schedule import levels_after
from torchabc.hydro.reading.sources import Reading, quantity_of, to_float
from torchabc.tables.cells import Cell, name_key, plain
from torchabc.tables.column_units import Quantity, unit_of
from torchabc.tables.evidence import Evidence
from torchabc.tables.file_cache import FileCache
from torchabc.tables.keys import SeriesFile
from torchabc.tables.matching import Task, match_rows
from torchabc.tables.numbers import readings
from torchabc.tables.reshaping import split_columns
from torchabc.tables.series import in_periods
from torchabc.tables.table import Column, DataTable
from torchabc.tables.units import mentions_in_header, parse_unit, without_unit

LEVEL, OUTFLOW = quantity_of("length"), quantity_of("flow")
# It is read as the mean power of each period.
ENERGY = Quantity(("power", "energy"), "energ|generat|output|电量")

Columns = Mapping[str, tuple[Column, list[Column]]]  # by plant, each with the labels of its rows
GIVEN = "given"


class PlantRecord(NamedTuple):
    values: Tensor  # [periods]
    places: list[str]


def read_records(
    case: Case, path: Path, quantity: Quantity, reading: Reading
) -> dict[str, PlantRecord]:
    with reading.in_file(str(path)) as evidence:
        table = open_table(path, evidence)
        return records_in(case, table, plant_columns(case, table), quantity, reading, evidence)


def open_table(path: Path, evidence: Evidence) -> DataTable:
    return FileCache(Path()).table(SeriesFile(file=str(path)), evidence)


def plant_columns(case: Case, table: DataTable) -> Columns:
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
    table: DataTable,
    columns: Columns,
    quantity: Quantity,
    reading: Reading,
    evidence: Evidence,
) -> dict[str, PlantRecord]:
    records, keys, is_level = {}, SeriesFile(file="record"), quantity is LEVEL
    for plant in (plant for plant in case.river if plant.name in columns):
        with reading.at(f"plant {plant.name!r}"):
            column, labels = columns[plant.name]
            match = match_rows(
                Task(labels, len(column.cells), case.calendar, keys, evidence, is_level)
            )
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
            records[plant.name] = PlantRecord(values, places)
    return records


def _mark_of_levels(column: Column, plant: Plant) -> str | None:
    """174.500 is no doubt for a reservoir that stands at 175 m."""
    start = abs(float(plant.data.level_start))
    for cell in column.cells:
        found = readings(cell)
        if len(set(found.values())) > 1:
            return min(found, key=lambda mark: abs(abs(float(found[mark])) - start))
    return None


class GivenLevels(NamedTuple):
    label: str
    scenario: int
    levels: Tensor  # [plants in river order, periods]


def read_levels(
    case: Case, path: Path, reading: Reading, outflows: bool = False
) -> list[GivenLevels]:
    """A table holds outflows if that is said, or if each of its headers names a unit of flow."""
    with reading.in_file(str(path)) as evidence:
        table = open_table(path, evidence)
        named = {name_key(column.header): column for column in table.columns}
        if {"plant", "outflowm3s" if outflows else "levelendm"} <= named.keys():
            blocks = _schedule_blocks(
                case, named, "outflowm3s" if outflows else "levelendm", reading
            )
        else:
            columns = plant_columns(case, table)
            outflows = outflows or all(_names_a_flow(column) for column, _ in columns.values())
            blocks = [(GIVEN, list(range(len(case.scenarios))), columns)]
        operations = []
        for label, scenarios, columns in blocks:
            records = records_in(
                case, table, columns, OUTFLOW if outflows else LEVEL, reading, evidence
            )
            flows = {name: record.values for name, record in records.items()}
            for n in scenarios:
                levels = (
                    levels_after(case, n, flows) if outflows else all_levels(case, records, reading)
                )
                operations.append(GivenLevels(label, n, levels))
        return operations


def _names_a_flow(column: Column) -> bool:
    mentions = mentions_in_header(plain(column.header))
    return any(each.unit.kind == "flow" and not each.doubtful for each in mentions)


def _schedule_blocks(
    case: Case, named: dict[str, Column], wanted: str, reading: Reading
) -> list[tuple[str, list[int], Columns]]:
    """Each schedule's label, the scenarios to try it on, and its `wanted` column by plant."""

    def cell(name: str, row: int) -> str:
        return plain(named[name].cells[row]) if name in named else ""

    blocks: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, place in enumerate(named["plant"].places):
        with reading.at(place):
            plant = match_name(cell("plant", row), case.plant_names, "plant")
        blocks[cell("algorithm", row) or GIVEN, cell("scenario", row)][plant].append(row)
    labels = [named[name] for name in ("period", "start") if name in named]
    found: list[tuple[str, list[int], Columns]] = []
    for (algorithm, scenario), plants in blocks.items():
        columns = {
            plant: (named[wanted].part(rows), [label.part(rows) for label in labels])
            for plant, rows in plants.items()
        }
        # A plan made for one inflow may be tried on all of a case's scenarios.
        chosen = list(range(len(case.scenarios)))
        if (scenario and len({name for _, name in blocks}) > 1) or scenario in case.scenarios:
            chosen = [case.scenarios.index(match_name(scenario, case.scenarios, "scenario"))]
        found.append((algorithm, chosen, columns))
    return found


def all_levels(case: Case, records: Mapping[str, PlantRecord], reading: Reading) -> Tensor:
    """[plants in river order, periods]. A run-of-river plant's need not be given."""
    levels = []
    for plant in case.river:
        with reading.at(f"plant {plant.name!r}"):
            if plant.name in records:
                check_near_curve(plant, *records[plant.name])
                levels.append(records[plant.name].values)
            elif (fixed := plant.data.fixed_levels()) is not None:
                levels.append(fixed)
            else:
                raise ValueError("its levels are missing")
    return torch.stack(levels)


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
