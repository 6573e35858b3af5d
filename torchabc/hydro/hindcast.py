"""A simulated schedule beside what was recorded, to show how far the model can be trusted."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule
from torchabc.hydro.reading.levels import check_near_curve
from torchabc.hydro.reading.records import ENERGY, LEVEL, read_records
from torchabc.hydro.simulation import warning_afterwards

# By a column of schedule.csv, and then by plant; each [periods].
Recorded = Mapping[str, Mapping[str, Tensor]]


class Hindcast(NamedTuple):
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
        with warning_afterwards(levels) as reading:
            records = read_records(case, levels, LEVEL, reading)
            for name, record in records.items():
                with reading.at(f"{levels}: plant {name!r}"):
                    check_near_curve(plants[name], *record)
        recorded["level_end_m"] = {name: record.values for name, record in records.items()}
    if energy:
        with warning_afterwards(energy) as reading:
            records = read_records(case, energy, ENERGY, reading)
        recorded["energy_gwh"] = {
            name: physics.energy_of(plants[name].data, power.view(-1, 1, 1)).flatten()
            for name, (power, _) in records.items()
        }
    return recorded


def hindcasts(schedule: Schedule, recorded: Recorded) -> list[Hindcast]:
    return [
        Hindcast(name, column, schedule.columns[column][place], by_plant[name])
        for column, by_plant in recorded.items()
        for place, name in enumerate(schedule.case.plant_names)
        if name in by_plant
    ]
