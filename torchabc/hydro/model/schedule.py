"""A schedule: end levels, and everything that follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchabc.colony.reductions import ordered_sum
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, Plant, PlantData
from torchabc.hydro.model.limits import ALL_PLANTS, LEVELS, LIMITS, OPERATING, Breach, Key

# How near a limit counts as binding, by the unit of its excess.
_NEAR = {"mm": 1.0, "m³/s": 0.01, "MW": 0.01}
_MOST_ROUNDS = 500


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


def levels_after(case: Case, scenario: int, outflows: Mapping[str, Tensor]) -> Tensor:
    """[plants in river order, periods]. A run-of-river plant's outflows need not be given."""
    river = case.river_for([scenario])

    def choose(place: int, inflow: Tensor) -> physics.Storing:
        name, _, _, data = river[place]
        if name in outflows:
            return _releasing(data, inflow, outflows[name].view(-1, 1, 1))
        if (ends := data.fixed_levels()) is None:
            raise ValueError(f"plant {name!r}: its outflows are missing")
        return physics.Storing.through(data, data.from_start(ends.view(-1, 1, 1)))

    return torch.stack([water.level_end.flatten() for water in physics.walk(river, choose)])


def _releasing(data: PlantData, inflow: Tensor, outflow: Tensor) -> physics.Storing:
    """What evaporates depends on the levels, so they are corrected until they stay."""
    level_at = data.storage_curve.inverse().extended
    ends = data.level_start.expand_as(outflow)
    for _ in range(_MOST_ROUNDS):
        levels, (start, end) = physics.Storing.through(data, data.from_start(ends))
        surplus = physics.outflow(data, inflow, end - start, levels) - outflow
        before, ends = ends, level_at(end + (surplus * (HM3_PER_M3S_DAY * data.days)).cumsum(0))
        if ends.allclose(before, rtol=1e-14, atol=1e-11):
            return physics.Storing.through(data, data.from_start(ends))
    raise ValueError("the levels do not settle; check evaporation and area_curve")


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
        pairs = zip(river, levels.cpu().unbind(1), strict=True)
        edges = [plant.data.from_start(ends.T.unsqueeze(2)) for plant, ends in pairs]
        self.waters = physics.walk_at(river, edges)
        self._outputs = physics.generate_all(river, self.waters)
        self.excesses: dict[Key, Tensor] = {}
        worths, energies = [], []
        for plant, water, output in zip(river, self.waters, self._outputs, strict=True):
            own = _excesses(plant.data, water, output)
            self.excesses |= {(plant.name, limit): excess for limit, excess in own.items()}
            worths.append(physics.period_worth(plant.data, water, output.power))
            energies.append(physics.energy_of(plant.data, output.power))
        if river[0].data.firm_power is not None:
            powers = (output.power for output in self._outputs)
            self.excesses[ALL_PLANTS, "power_min"] = physics.firm_shortfall(river[0].data, powers)
        self.energy, self.objective = _total(energies), _total(worths)
        gains = [physics.gain(river[0].data, energy) for energy in energies]
        self.revenue = _total(gains) if case.priced else None
        self.violation = self.violation_without(())

    def violation_without(self, eased: Sequence[Key]) -> Tensor:
        by_plant: dict[str, list[Tensor]] = {}
        for (plant, limit), excess in self.excesses.items():
            by_plant.setdefault(plant, []).append(excess * ((plant, limit) not in eased))
        counted = [physics.counted(each, physics.TOLERANCE) for each in by_plant.values()]
        # A NaN is past no limit, but makes no schedule.
        return torch.where(self.objective.isfinite(), physics.rounded(_total(counted)), torch.inf)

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
            unit, near = LIMITS[limit].unit, _NEAR[LIMITS[limit].unit]
            amounts = list(enumerate(self.excesses[plant, limit][:, row, 0].tolist(), start=1))
            breaches += [
                Breach(plant, period, limit, amount, unit)
                for period, amount in amounts
                if amount > physics.TOLERANCE
            ]
            met = [period for period, amount in amounts if -near < amount <= physics.TOLERANCE]
            if (
                met
                and limit != "level_end"
                and not (plant in unmoving and LIMITS[limit].role == LEVELS)
            ):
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
    found: dict[str, Tensor] = {}
    for role in (LEVELS, OPERATING):
        for key, excess in physics.excesses(data, water, output.power, role):
            found[key] = found[key].maximum(excess) if key in found else excess
    used = {"turbine_max": physics.turbine_flow(output), "power_max": output.power}
    return found | {key: used[key] - data.limits[key] for key in used if key in data.limits}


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
