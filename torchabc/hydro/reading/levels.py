"""An operation to simulate: a schedule.csv, or a table of each plant's end levels or outflows."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.hydro.model.case import Case, Plant
from torchabc.hydro.model.schedule import levels_after
from torchabc.hydro.reading.records import (
    LEVEL,
    OUTFLOW,
    Columns,
    Record,
    match_name,
    open_table,
    plant_columns,
    records_in,
)
from torchabc.hydro.reading.sources import Reading
from torchabc.tables.cells import name_key, plain
from torchabc.tables.table import Column
from torchabc.tables.units import mentions_in_header

GIVEN = "given"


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


def all_levels(case: Case, records: Mapping[str, Record], reading: Reading) -> Tensor:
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
