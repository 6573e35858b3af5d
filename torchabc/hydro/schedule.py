"""A schedule: end levels, and everything that follows from them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.reductions import ordered_sum
from torchabc.hydro import physics
from torchabc.hydro.case import Case, Plant, PlantData

# Each limit's plain name, the unit of its excess, and how near counts as binding.
LIMITS = {
    "level_min": ("minimum level", "mm", 1.0),
    "level_max": ("maximum level", "mm", 1.0),
    "level_end": ("end level", "mm", 0.0),
    "outflow_min": ("minimum outflow", "m³/s", 0.01),
    "outflow_max": ("maximum outflow", "m³/s", 0.01),
    "power_min": ("firm power", "MW", 0.01),
    "turbine_max": ("turbine capacity", "m³/s", 0.01),
    "power_max": ("installed capacity", "MW", 0.01),
    "drawdown_max": ("drawdown limit", "mm", 1.0),
    "rise_max": ("rise limit", "mm", 1.0),
}


class Breach(NamedTuple):
    plant: str
    period: int  # from 1
    limit: str  # the key of the case file
    amount: float
    unit: str


@dataclass(frozen=True, eq=False)
class Schedule:
    """One scenario's operation.

    Attributes:
        objective: The energy or revenue, plus the value of the water that it leaves.
        columns: The number columns of schedule.csv, each [plants, periods], in the file's order.
        violation: The sum of the breaches, in m³/s, MW and mm.
        breaches: Each limit that is missed.
        binding: The periods (from 1) in which each (plant, limit) is just met.
        warnings: Where the schedule leaves a curve.
    """

    case: Case = field(repr=False)
    scenario: str
    energy_gwh: float
    revenue: float | None
    objective: float
    violation: float
    columns: dict[str, Tensor] = field(repr=False)
    breaches: list[Breach] = field(repr=False)
    binding: dict[tuple[str, str], list[int]] = field(repr=False)
    warnings: list[str] = field(repr=False)

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def levels(self) -> Tensor:
        """The end levels [plants, periods]."""
        return self.columns["level_end_m"]

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return self.violation, -self.objective


class Simulation:
    """Schedules in a batch, from end levels [rows, plants in river order, periods]."""

    def __init__(self, case: Case, scenarios: list[int], levels: Tensor) -> None:
        self._case, self._scenarios = case, scenarios
        self._river = river = case.river_for(scenarios)
        edges = [
            plant.data.from_start(ends.T.unsqueeze(2))
            for plant, ends in zip(river, levels.cpu().unbind(1), strict=True)
        ]
        changes = [
            plant.data.storage_curve.extended(level).diff(dim=0)
            for plant, level in zip(river, edges, strict=True)
        ]
        outflows = physics.route(river, changes)
        waters = physics.passages(river, [(level[:-1], level[1:]) for level in edges], outflows)
        self._columns: list[dict[str, Tensor]] = []
        self._excesses: list[dict[str, Tensor]] = []
        for plant, water, change in zip(river, waters, changes, strict=True):
            self._add(plant.data, water, change, physics.total_inflow(plant, outflows))

        self.energy = _total([columns["energy_gwh"] for columns in self._columns])
        self.revenue = _total([c["revenue"] for c in self._columns]) if case.priced else None
        self.objective = self.energy if self.revenue is None else self.revenue
        if case.values_water:
            plants = (plant.data for plant in river)
            self.objective = self.objective + _total(list(map(physics.water_worth, plants, waters)))
        self.violation = physics.rounded(
            _total([physics.counted(each, physics.TOLERANCE) for each in self._excesses])
        )

    def _add(self, data: PlantData, water: physics.Passage, change: Tensor, inflow: Tensor) -> None:
        output = physics.generate(data, water)
        turbine = physics.turbine_flow(output)
        columns = {
            "level_start_m": water.level_start,
            "level_end_m": water.level_end,
            "storage_change_hm3": change,
            "inflow_m3s": inflow,
            "loss_m3s": data.loss,
            "outflow_m3s": water.outflow,
            "turbine_m3s": turbine,
            "spill_m3s": water.outflow - turbine,
            "head_m": output.head,
            "power_mw": output.power,
            "energy_gwh": output.energy,
        }
        if data.price is not None:
            columns["revenue"] = physics.gain(data, output.energy)
        self._columns.append(columns)
        # Capacities are never exceeded, since the rest is spilled, but they may bind.
        capacities = {"turbine_max": turbine, "power_max": output.power}
        self._excesses.append(
            physics.level_excesses(data, water.level_end)
            | physics.operating_excesses(data, water, output.power)
            | {
                key: used - limit
                for key, used in capacities.items()
                if (limit := getattr(data, key)) is not None
            }
        )

    def schedule(self, row: int) -> Schedule:
        order = self._case.file_order
        breaches, binding, warnings = [], {}, []
        for place in order:
            plant = self._river[place]
            run_of_river = bool((plant.data.level_min == plant.data.level_max).all())
            for limit, excess in self._excesses[place].items():
                _, unit, near = LIMITS[limit]
                amounts = list(enumerate(excess[:, row, 0].tolist(), start=1))
                breaches += [
                    Breach(plant.name, period, limit, amount, unit)
                    for period, amount in amounts
                    if amount > physics.TOLERANCE
                ]
                met = [period for period, amount in amounts if -near < amount <= physics.TOLERANCE]
                if met and near and not (run_of_river and limit.startswith("level")):
                    binding[plant.name, limit] = met
            warnings += _off_curve(plant, {k: v[:, row] for k, v in self._columns[place].items()})
        return Schedule(
            case=self._case,
            scenario=self._case.scenarios[self._scenarios[row]],
            energy_gwh=float(self.energy[row]),
            revenue=None if self.revenue is None else float(self.revenue[row]),
            objective=float(self.objective[row]),
            violation=float(self.violation[row]),
            columns={
                name: torch.stack([self._columns[place][name][:, row, 0] for place in order])
                for name in self._columns[0]
            },
            breaches=breaches,
            binding=binding,
            warnings=warnings,
        )


def _total(per_plant: list[Tensor]) -> Tensor:
    return ordered_sum(torch.cat(per_plant), 0)[:, 0]


def _off_curve(plant: Plant, columns: dict[str, Tensor]) -> list[str]:
    data, warnings = plant.data, []
    for key, curve, column, treatment in (
        ("tailwater_curve", data.tailwater_curve, "outflow_m3s", "held constant"),
        ("power_max_curve", data.power_max_curve, "head_m", "held constant"),
        ("storage_curve", data.storage_curve, "level_end_m", "extrapolated"),
    ):
        if curve is None:
            continue
        at = columns[column].flatten()
        outside = (at < curve.x[0] - physics.TOLERANCE) | (at > curve.x[-1] + physics.TOLERANCE)
        if outside.any():
            first = int(outside.nonzero()[0])
            warnings.append(
                f"plant {plant.name!r}: {column} is {at[first]:.6g} in period {first + 1}, outside"
                f" {key} ({curve.x[0]:.6g} to {curve.x[-1]:.6g}), which is {treatment} there"
                f" ({int(outside.sum())} of {len(at)} periods)"
            )
    return warnings
