"""The energy and broken limits of given levels or outflows, and how they compare with a record."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchabc.checks import check_choice
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule, Simulation
from torchabc.hydro.reading.case_file import CaseLike, as_case
from torchabc.hydro.reading.levels import (
    ENERGY,
    LEVEL,
    GivenLevels,
    PlantRecord,
    all_levels,
    check_near_curve,
    from_outflows,
    read_levels,
    read_records,
)
from torchabc.hydro.reading.sources import Reading
from torchabc.optimize.bounds import as_numbers

log = logging.getLogger("torchabc")

# By a column of schedule.csv, and then by plant; each [periods].
Recorded = Mapping[str, Mapping[str, Tensor]]


def simulate(
    case: CaseLike, levels: Any = None, scenario: str | None = None, *, outflows: Any = None
) -> Schedule:
    """The schedule that follows from end levels, or from outflows.

    Args:
        case: A case, its file, or the name of a bundled one.
        levels: [plants, periods] in the order of the case file, a mapping from plant name to
            levels, or a file as for `torchabc simulate`. A plant by volumes has storages, in the
            case's `storage_unit`.
        scenario: Required if the case has several.
        outflows: In place of `levels`, and in the same forms: each period's mean, in m³/s.
    """
    case = as_case(case)
    index = case.scenario_index(scenario)
    if (levels is None) == (outflows is None):
        raise TypeError("give either levels or outflows")
    name, given = ("levels", levels) if outflows is None else ("outflows", outflows)
    if isinstance(given, str | os.PathLike):
        operations = read_given(case, Path(given), outflows is not None)
        found = [each.levels for each in operations if each.scenario == index]
        if len(found) != 1:
            raise ValueError(
                f"{name}: {given} holds {len(found)} schedules for this scenario, not 1"
            )
        ends = found[0]
    elif outflows is not None:
        ends = from_outflows(case, index, _by_plant(case, name, given), {}, log.warning)
    else:
        places = [f"period {period}" for period in range(1, case.periods + 1)]
        records = {
            plant: PlantRecord(row, places) for plant, row in _by_plant(case, name, given).items()
        }
        with (reading := Reading(Path())).at(name):
            ends = all_levels(case, records, reading)
    return Simulation(case, [index], ends[None]).schedule(0)


def read_given(case: Case, path: Path, outflows: bool = False) -> list[GivenLevels]:
    with _warning_afterwards(path) as reading:
        return read_levels(case, path, reading, outflows)


@contextlib.contextmanager
def _warning_afterwards(path: Path) -> Iterator[Reading]:
    reading = Reading(path.parent)
    yield reading
    for warning in reading.warnings:
        log.warning("%s", warning)


def _by_plant(case: Case, name: str, given: Any) -> dict[str, Tensor]:
    if not isinstance(given, Mapping):
        table, shape = as_numbers(name, given), [len(case.river), case.periods]
        if list(table.shape) not in (shape, [shape[0] - len(case.points), shape[1]]):
            raise ValueError(f"{name} must be {shape}, [plants, periods], not {list(table.shape)}")
        given = dict(zip(case.plant_names, table, strict=False))  # the points may be left out
    rows = {check_choice("plant", p, case.plant_names): as_numbers(name, given[p]) for p in given}
    for plant, row in rows.items():
        if row.shape != (case.periods,):
            kind = "end levels" if name == "levels" else name
            raise ValueError(
                f"{name} of plant {plant!r}: expected {case.periods} {kind}, not {list(row.shape)}"
            )
        if name == "outflows" and not row.isfinite().all():
            raise ValueError(f"outflows of plant {plant!r} must be finite")
    return rows


class Hindcast(NamedTuple):
    """A simulated column beside its record, which shows how far the model can be trusted."""

    plant: str
    column: str
    simulated: Tensor
    recorded: Tensor

    def errors(self) -> dict[str, float | int | None]:
        """Of the simulation, so they are positive where it is too high."""
        error, total = self.simulated - self.recorded, float(self.recorded.sum())
        worst, adds_up = int(error.abs().argmax()), self.column == "energy_gwh" and total
        return {
            "mean_error": float(error.mean()),
            "rms_error": float(error.square().mean().sqrt()),
            "largest_error": float(error[worst]),
            "largest_in_period": worst + 1,
            "total_error_percent": 100 * float(error.sum()) / total if adds_up else None,
        }


def read_recorded(case: Case, levels: Path | None, energy: Path | None) -> Recorded:
    if (levels or energy) and len(case.scenarios) > 1:
        raise ValueError(
            f"a record belongs to one inflow, but the case has {len(case.scenarios)} scenarios;"
            " give it the inflows of the recorded time alone"
        )
    recorded, plants = {}, {plant.name: plant for plant in case.river}
    if levels:
        with _warning_afterwards(levels) as reading:
            records = read_records(case, levels, LEVEL, reading)
            for name, record in records.items():
                with reading.at(f"{levels}: plant {name!r}"):
                    check_near_curve(plants[name], *record)
        recorded["level_end_m"] = {name: record.values for name, record in records.items()}
    if energy:
        with _warning_afterwards(energy) as reading:
            records = read_records(case, energy, ENERGY, reading)
        recorded["energy_gwh"] = {
            name: physics.energy_of(plants[name].data, power.view(-1, 1, 1)).flatten()
            for name, (power, _) in records.items()
        }
    return recorded


def hindcasts(schedule: Schedule, recorded: Recorded) -> list[Hindcast]:
    simulated = schedule.columns | {"level_end_m": schedule.levels}
    return [
        Hindcast(name, column, simulated[column][place], by_plant[name])
        for column, by_plant in recorded.items()
        for place, name in enumerate(schedule.case.plant_names)
        if name in by_plant
    ]
