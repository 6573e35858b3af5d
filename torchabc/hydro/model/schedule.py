"""A schedule: end levels, and everything that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.reductions import ordered_sum
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, Plant, PlantData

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
    "ramp_max": ("ramp limit", "m³/s", 0.01),
}
ALL_PLANTS = "(all plants)"  # in place of a plant's name, for the cascade's firm power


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
            A plan's have `water_value` too: what one more hm³ would add to the objective.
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
    def river_levels(self) -> Tensor:
        """The same, with the plants upstream first."""
        return self.levels[torch.tensor(self.case.file_order, device="cpu").argsort()]

    @property
    def spill_hm3(self) -> Tensor:
        """[plants]."""
        days = self.levels.new_tensor(self.case.calendar.days)
        return (self.columns["spill_m3s"] * days * HM3_PER_M3S_DAY).sum(1)

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return self.violation, -self.objective


def waters_at(river: list[Plant], levels: Tensor) -> list[physics.Passage]:
    """From end levels [rows, plants in river order, periods]."""
    edges = [
        plant.data.from_start(ends.T.unsqueeze(2))
        for plant, ends in zip(river, levels.unbind(1), strict=True)
    ]
    changes = [
        plant.data.storage_curve.extended(level).diff(dim=0)
        for plant, level in zip(river, edges, strict=True)
    ]
    return physics.route(river, [(level[:-1], level[1:]) for level in edges], changes)


class Simulation:
    """Schedules in a batch, from end levels [rows, plants in river order, periods].

    Attributes:
        excesses: By how much each (plant's name, limit) is broken, [periods, rows, 1].
    """

    def __init__(
        self, case: Case, scenarios: list[int], levels: Tensor, river: list[Plant] | None = None
    ) -> None:
        """`river` is `case.river_for(scenarios)`, for a caller that has it."""
        self._case, self._scenarios = case, scenarios
        self._river = river = river or case.river_for(scenarios)
        self.waters = waters_at(river, levels.cpu())
        self._outputs = physics.generate_all(river, self.waters)
        self.excesses: dict[tuple[str, str], Tensor] = {}
        worths, energies = [], []
        for plant, water, output in zip(river, self.waters, self._outputs, strict=True):
            own = _excesses(plant.data, water, output)
            self.excesses |= {(plant.name, limit): excess for limit, excess in own.items()}
            worths.append(physics.period_worth(plant.data, water, output.power))
            energies.append(physics.energy_of(plant.data, output.power))
        if (firm := river[0].data.firm_power) is not None:
            self.excesses[ALL_PLANTS, "power_min"] = firm - sum(o.power for o in self._outputs)
        self.energy, self.objective = _total(energies), _total(worths)
        gains = [physics.gain(river[0].data, energy) for energy in energies]
        self.revenue = _total(gains) if case.priced else None
        self.violation = self.violation_without(())

    def violation_without(self, eased: Sequence[tuple[str, str]]) -> Tensor:
        by_plant: dict[str, dict[str, Tensor]] = {}
        for (plant, limit), excess in self.excesses.items():
            by_plant.setdefault(plant, {})[limit] = excess * ((plant, limit) not in eased)
        counted = [physics.counted(each, physics.TOLERANCE) for each in by_plant.values()]
        return physics.rounded(_total(counted))

    @cached_property
    def _columns(self) -> list[dict[str, Tensor]]:
        arrivals, found = [water.arrival for water in self.waters], []
        for plant, water, output in zip(self._river, self.waters, self._outputs, strict=True):
            data, turbine = plant.data, physics.turbine_flow(output)
            start, end = map(data.storage_curve.extended, water[:2])
            columns = {
                "level_start_m": water.level_start,
                "level_end_m": water.level_end,
                "storage_change_hm3": end - start,
                "inflow_m3s": physics.total_inflow(plant, arrivals),
                "loss_m3s": physics.loss(data, water[:2]),
                "outflow_m3s": water.outflow,
                "turbine_m3s": turbine,
                "spill_m3s": water.outflow - turbine,
                "head_m": output.head,
                "power_mw": output.power,
                "energy_gwh": physics.energy_of(data, output.power),
            }
            if data.price is not None:
                columns["revenue"] = physics.gain(data, columns["energy_gwh"])
            found.append(columns)
        return found

    def schedule(self, row: int) -> Schedule:
        order, names = self._case.file_order, [*self._case.plant_names, ALL_PLANTS]
        unmoving = [p.name for p in self._river if not p.data.has_storage]
        breaches, binding = [], {}
        for plant, limit in sorted(self.excesses, key=lambda key: names.index(key[0])):
            _, unit, near = LIMITS[limit]
            amounts = list(enumerate(self.excesses[plant, limit][:, row, 0].tolist(), start=1))
            breaches += [
                Breach(plant, period, limit, amount, unit)
                for period, amount in amounts
                if amount > physics.TOLERANCE
            ]
            met = [period for period, amount in amounts if -near < amount <= physics.TOLERANCE]
            if met and near and not (plant in unmoving and limit.startswith("level")):
                binding[plant, limit] = met
        columns = [{k: v[:, row, 0] for k, v in self._columns[place].items()} for place in order]
        own = zip(order, columns, strict=True)
        return Schedule(
            case=self._case,
            scenario=self._case.scenarios[self._scenarios[row]],
            energy_gwh=float(self.energy[row]),
            revenue=None if self.revenue is None else float(self.revenue[row]),
            objective=float(self.objective[row]),
            violation=float(self.violation[row]),
            columns={name: torch.stack([each[name] for each in columns]) for name in columns[0]},
            breaches=breaches,
            binding=binding,
            warnings=[text for place, each in own for text in _off_curve(self._river[place], each)],
        )


def _excesses(data: PlantData, water: physics.Passage, output: physics.Output) -> dict[str, Tensor]:
    found = physics.level_excesses(data, water.level_end)
    found |= physics.operating_excesses(data, water, output.power)
    if data.ramp_max is not None:
        found["ramp_max"] = found["ramp_max"].maximum(found.pop(physics.RAMP_DOWN))
    # Capacities are never exceeded, since the rest is spilled, but they may bind.
    if data.turbine_max is not None:
        found["turbine_max"] = physics.turbine_flow(output) - data.turbine_max
    if data.power_max is not None:
        found["power_max"] = output.power - data.power_max
    return found


def _total(per_plant: list[Tensor]) -> Tensor:
    return ordered_sum(torch.cat(per_plant), 0)[:, 0]


def _off_curve(plant: Plant, columns: dict[str, Tensor]) -> list[str]:
    data, warnings = plant.data, []
    for key, curve, column, treatment in (
        ("tailwater_curve", data.tailwater_curve, "outflow_m3s", "held constant"),
        ("power_max_curve", data.power_max_curve, "head_m", "held constant"),
        ("storage_curve", data.storage_curve, "level_end_m", "extrapolated"),
        ("area_curve", data.area_curve, "level_end_m", "held constant"),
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
