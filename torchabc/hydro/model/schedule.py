"""A schedule: end levels, and everything that follows from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchabc.colony.reductions import ordered_sum
from torchabc.hydro.model import physics
from torchabc.hydro.model.case import HM3_PER_M3S_DAY, Case, Plant, PlantData
from torchabc.hydro.model.cautions import cautions
from torchabc.hydro.model.limits import ALL_PLANTS, LEVELS, LIMITS, OPERATING, Breach, Key

# How near a limit counts as binding, by the unit of its excess.
_NEAR = {"mm": 1.0, "m³/s": 0.01, "MW": 0.01, "hm³": 1e-5}
# Those that schedule.csv ends with, if the case `has_wide_schedule`.
WIDE_COLUMNS = "storage_end_hm3", "supply_m3s", "pump_m3s", "cost"
_MOST_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class Schedule:
    """One scenario's operation.

    Attributes:
        objective: The energy or revenue, plus the value of the water that it leaves, less `cost`.
        cost: Of the soft limits that it misses.
        levels: The end levels [plants, periods]; by volumes, the storages in `storage_unit`.
        columns: The number columns of schedule.csv, each [plants, periods], in the file's order.
            A plan's have `water_value` too: what one more hm³ would add to the objective.
        violation: The sum of the breaches, in m³/s, MW, mm and hm³.
        breaches: Each hard limit that is missed.
        shortfalls: Each soft limit that is missed.
        binding: The periods (from 1) in which each (plant, limit) is just met.
        warnings: Where the schedule leaves a curve, or a plan spills while there is room.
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
    levels: Tensor = field(repr=False)
    shortfalls: list[Breach] = field(repr=False)
    cost: float = field(repr=False)

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def river_levels(self) -> Tensor:
        """The same, with the plants upstream first."""
        return self.levels[torch.tensor(self.case.file_order, device="cpu").argsort()]

    @property
    def spills(self) -> Tensor:
        """In hm³, [plants, periods]. What passes a place without turbines is not counted."""
        days = self.levels.new_tensor(self.case.calendar.days)
        has_turbines = days.new_tensor([[data.generates] for data in self.case.plants])
        return self.columns["spill_m3s"] * days * HM3_PER_M3S_DAY * has_turbines

    @property
    def spill_hm3(self) -> Tensor:
        """[plants]."""
        return self.spills.sum(1)

    def course(self, plant: int) -> Tensor:
        """A plant's levels at all edges of the periods."""
        return self.case.plants[plant].from_start(self.levels[plant])

    def with_water_values(self, values: Tensor) -> "Schedule":
        wide = {name: self.columns[name] for name in WIDE_COLUMNS if name in self.columns}
        usual = {name: each for name, each in self.columns.items() if name not in wide}
        return replace(self, columns=usual | {"water_value": values} | wide)

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return self.violation, -self.objective


def levels_after(
    case: Case, scenario: int, outflows: Mapping[str, Tensor], supplies: Mapping[str, Tensor] = {}
) -> Tensor:
    """[plants in river order, periods]. A run-of-river plant's outflows need not be given.

    Without its `supplies`, a plant is taken to meet its demand whenever it does not pump.
    """
    river = case.river_for([scenario])

    def choose(place: int, inflow: Tensor) -> physics.Storing:
        name, _, _, data = river[place]
        if name in outflows and name not in case.points:
            flow = outflows[name].view(-1, 1, 1)
            if name in supplies:
                flow = flow + supplies[name].view(-1, 1, 1)
            elif "demand" in data.limits:
                flow = flow + data.limits["demand"] * (flow >= 0)
            return _releasing(data, inflow, flow)
        if (ends := data.fixed_levels()) is None:
            raise ValueError(f"plant {name!r}: its outflows are missing")
        return physics.Storing.through(data, data.from_start(ends.view(-1, 1, 1)))

    return torch.stack([water.level_end.flatten() for water in physics.walk(river, choose)])


def _releasing(data: PlantData, inflow: Tensor, flow: Tensor) -> physics.Storing:
    """What evaporates depends on the levels, so they are corrected until they stay."""
    level_at = data.storage_curve.inverse().extended
    ends = data.level_start.expand_as(flow)
    for _ in range(_MOST_ROUNDS):
        levels, (start, end) = physics.Storing.through(data, data.from_start(ends))
        surplus = physics.leaving(data, inflow, end - start, levels) - flow
        before, ends = ends, level_at(end + (surplus * (HM3_PER_M3S_DAY * data.days)).cumsum(0))
        if ends.allclose(before, rtol=1e-14, atol=max(1e-11, 1e-14 * float(ends.abs().max()))):
            return physics.Storing.through(data, data.from_start(ends))
    raise ValueError("the levels do not settle; check evaporation and area_curve")


class Simulation:
    """Schedules in a batch, from end levels [rows, plants in river order, periods].

    Attributes:
        excesses: By how much each (plant's name, limit) is broken, [periods, rows, 1].
        shortfalls: The same for the soft limits.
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
        self.shortfalls: dict[Key, Tensor] = {}
        worths, energies = [], []
        for plant, water, output in zip(river, self.waters, self._outputs, strict=True):
            own = _excesses(plant.data, water, output)
            self.excesses |= {(plant.name, limit): excess for limit, excess in own.items()}
            soft = physics.shortfalls(plant.data, water, output.power)
            self.shortfalls |= {(plant.name, limit): each for limit, each in soft.items()}
            worths.append(physics.period_worth(plant.data, water, output.power))
            energies.append(physics.energy_of(plant.data, output.power))
        if river[0].data.firm_power is not None:
            powers = (output.power for output in self._outputs)
            self.excesses[ALL_PLANTS, "power_min"] = physics.firm_shortfall(river[0].data, powers)
        self.energy, self.objective = _total(energies), _total(worths)
        gains = list(map(physics.gain, (plant.data for plant in river), energies))
        self.revenue = _total(gains) if case.priced else None
        self.violation = self.violation_without(())

    @property
    def turbine_flows(self) -> list[Tensor]:
        return [columns["turbine_m3s"] for columns in self._columns]

    def violation_without(self, eased: Sequence[Key], allowed: Mapping[Key, Tensor] = {}) -> Tensor:
        """It counts nothing of the `eased` limits, and of others only what is not `allowed`."""
        by_plant: dict[str, list[Tensor]] = {}
        for key, excess in self.excesses.items():
            excess = excess - allowed[key] if key in allowed else excess
            by_plant.setdefault(key[0], []).append(excess * (key not in eased))
        counted = [physics.counted(each, physics.TOLERANCE) for each in by_plant.values()]
        # A NaN is past no limit, but makes no schedule.
        return torch.where(self.objective.isfinite(), physics.rounded(_total(counted)), torch.inf)

    @cached_property
    def _columns(self) -> list[dict[str, Tensor]]:
        arrivals, found = [water.arrival for water in self.waters], []
        for plant, water, output in zip(self._river, self.waters, self._outputs, strict=True):
            data, turbine = plant.data, physics.turbine_flow(plant.data, output)
            start, end = map(data.storage_curve.extended, water[:2])
            nothing = torch.zeros_like(water.outflow)
            pumped = (-water.outflow).relu() if data.pumps else nothing
            columns = {
                "level_start_m": water.level_start,
                "level_end_m": water.level_end,
                "storage_change_hm3": end - start,
                "inflow_m3s": physics.total_inflow(plant, arrivals),
                "loss_m3s": physics.loss(data, water[:2]),
                "outflow_m3s": water.outflow,
                "turbine_m3s": turbine,
                "spill_m3s": water.outflow + pumped - turbine,
                "head_m": output.head,
                "power_mw": output.power,
                "energy_gwh": physics.energy_of(data, output.power),
            }
            if not data.by_levels:
                empty = torch.full_like(nothing, torch.nan)
                columns |= dict.fromkeys(["level_start_m", "level_end_m", "head_m"], empty)
            if data.price is not None:
                columns["revenue"] = physics.gain(data, columns["energy_gwh"])
            if self._case.has_wide_schedule:
                supplied = nothing if water.supply is None else water.supply
                cost = physics.period_cost(data, water, output.power)
                columns |= zip(WIDE_COLUMNS, (end, supplied, pumped, cost), strict=True)
            found.append(columns)
        return found

    def schedule(self, row: int) -> Schedule:
        order = self._case.file_order
        own = [{k: v[:, row, 0] for k, v in self._columns[place].items()} for place in order]
        columns = {name: torch.stack([each[name] for each in own]) for name in own[0]}
        return Schedule(
            case=self._case,
            scenario=self._case.scenarios[self._scenarios[row]],
            energy_gwh=float(self.energy[row]),
            revenue=None if self.revenue is None else float(self.revenue[row]),
            objective=float(self.objective[row]),
            violation=float(self.violation[row]),
            columns=columns,
            breaches=self._missed(self.excesses, row),
            binding=self._binding(row),
            warnings=[text for place in order for text in self._cautions(place, row)],
            levels=torch.stack([self.waters[place].level_end[:, row, 0] for place in order]),
            shortfalls=self._missed(self.shortfalls, row),
            cost=float(columns["cost"].sum()) if "cost" in columns else 0.0,
        )

    def _in_file_order(self, keys: Iterable[Key]) -> list[Key]:
        names = [*self._case.plant_names, ALL_PLANTS]
        return sorted(keys, key=lambda key: names.index(key[0]))

    def _missed(self, excesses: Mapping[Key, Tensor], row: int) -> list[Breach]:
        return [
            Breach(plant, period, limit, amount, LIMITS[limit].unit)
            for plant, limit in self._in_file_order(excesses)
            for period, amount in enumerate(excesses[plant, limit][:, row, 0].tolist(), start=1)
            if amount > physics.TOLERANCE
        ]

    def _binding(self, row: int) -> dict[Key, list[int]]:
        binding, every = {}, self.excesses | self.shortfalls
        for plant, limit in self._in_file_order(every):
            excess = every[plant, limit][:, row, 0]
            met = (excess > -_NEAR[LIMITS[limit].unit]) & (excess <= physics.TOLERANCE)
            if plant != ALL_PLANTS:
                met &= self._can_ease[plant, limit][:, row, 0]
            if met.any() and not limit.endswith("_end"):
                binding[plant, limit] = (met.nonzero().flatten() + 1).tolist()
        return binding

    @cached_property
    def _can_ease(self) -> dict[Key, Tensor]:
        plants = {plant.name: plant.data for plant in self._river}
        keys = (key for key in self.excesses | self.shortfalls if key[0] in plants)
        return {(name, key): plants[name].can_ease(key) for name, key in keys}

    def _cautions(self, place: int, row: int) -> list[str]:
        water = (None if each is None else each[:, row, 0] for each in self.waters[place])
        head = self._outputs[place].head[:, row, 0]
        return cautions(self._river[place], physics.Passage._make(water), head, self._case.calendar)


def _excesses(data: PlantData, water: physics.Passage, output: physics.Output) -> dict[str, Tensor]:
    found: dict[str, Tensor] = {}
    for role in (LEVELS, OPERATING):
        for key, excess in physics.excesses(data, water, output.power, role):
            found[key] = found[key].maximum(excess) if key in found else excess
    used = {"turbine_max": physics.turbine_flow(data, output), "power_max": output.power}
    return found | {key: used[key] - data.limits[key] for key in used if key in data.limits}


def _total(per_plant: list[Tensor]) -> Tensor:
    return ordered_sum(torch.cat(per_plant), 0)[:, 0]
