"""The energy and broken limits of given levels."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchabc.checks import check_choice
from torchabc.hydro.case import Case
from torchabc.hydro.reading.case_file import load_case
from torchabc.hydro.reading.levels import Operation, check_near_curve, fixed_levels, read_levels
from torchabc.hydro.reading.sources import Reading
from torchabc.hydro.schedule import Schedule, Simulation
from torchabc.optimize.bounds import as_numbers

log = logging.getLogger("torchabc")

CaseLike = Case | str | os.PathLike[str]


def as_case(case: CaseLike) -> Case:
    return case if isinstance(case, Case) else load_case(case)


def simulate(case: CaseLike, levels: Any, scenario: str | None = None) -> Schedule:
    """The schedule that follows from end levels.

    Args:
        case: A case, its file, or the name of a bundled one.
        levels: [plants, periods] in the order of the case file, a mapping from plant name to
            levels, or a file as for `torchabc simulate`.
        scenario: Required if the case has several.
    """
    case = as_case(case)
    index = case.scenario_index(scenario)
    if not isinstance(levels, str | os.PathLike):
        return Simulation(case, [index], _in_river_order(case, levels)[None]).schedule(0)
    found = [each for each in read_operations(case, Path(levels)) if each.scenario == index]
    if len(found) != 1:
        raise ValueError(f"levels: {levels} holds {len(found)} schedules for this scenario, not 1")
    return Simulation(case, [index], found[0].levels[None]).schedule(0)


def read_operations(case: Case, path: Path) -> list[Operation]:
    reading = Reading(path.parent)
    operations = read_levels(case, path, reading)
    for warning in reading.warnings:
        log.warning("%s", warning)
    return operations


def _in_river_order(case: Case, levels: Any) -> Tensor:
    if not isinstance(levels, Mapping):
        table, shape = as_numbers("levels", levels), [len(case.river), case.periods]
        if list(table.shape) != shape:
            raise ValueError(f"levels must be {shape}, [plants, periods], not {list(table.shape)}")
        levels = dict(zip(case.plant_names, table, strict=True))
    for name in levels:
        check_choice("plant", name, case.plant_names)
    rows, places = [], [f"period {period}" for period in range(1, case.periods + 1)]
    for plant in case.river:
        with Reading(Path()).at(f"levels of plant {plant.name!r}"):
            row = (
                as_numbers("levels", levels[plant.name])
                if plant.name in levels
                else fixed_levels(plant)
            )
            if row.shape != (case.periods,):
                raise ValueError(f"expected {case.periods} end levels, not {list(row.shape)}")
            check_near_curve(plant, row, places)
        rows.append(row)
    return torch.stack(rows)
