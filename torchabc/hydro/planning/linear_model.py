"""The model around given schedules, as linear as it is there. Its slopes come from autograd.

The variables are the changes of each plant's and period's end storage, outflow and generation, and
of any supply, pumping and end value.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Case, Plant, PlantData
from torchabc.hydro.model.curve import Curve
from torchabc.hydro.model.limits import ALL_PLANTS, LEVELS, LIMITS, Key

STORAGE, OUTFLOW, POWER = range(3)
# Rows that are no limits: an equality, one that always holds, and one of which either of two does.
BALANCE, CEILING, EITHER = "balance", "ceiling", "either"
BACKFLOW = "backflow"  # a negative outflow without pumps


class Rows(NamedTuple):
    """A constraint for each period: `value` plus the slopes times their variables is at most 0.

    That of a water balance equals 0. Arrays are [periods, rows of the batch].
    """

    limit: Key
    value: np.ndarray
    slopes: list[tuple[np.ndarray, np.ndarray]]  # with each period's variable, or -1 for none
    cost: np.ndarray | None = None  # of exceeding it by 1, if it is soft


class Variable(NamedTuple):
    """A leaf for autograd. One variable has a leaf for each role, so that slopes stay apart."""

    leaf: Tensor
    columns: np.ndarray

    @property
    def value(self) -> np.ndarray:
        return _array(self.leaf)


class Roles(NamedTuple):
    start: Variable
    end: Variable
    outflow: Variable
    earlier_outflow: Variable
    power: Variable  # before the pumps take theirs
    supply: Variable | None
    pumped: Variable | None

    @property
    def variables(self) -> list[Variable]:
        return [each for each in self if each is not None]


def is_linear(case: Case) -> bool:
    """Whether one program covers all its schedules, and not just those nearby."""
    return not any(
        data.by_levels
        or (data.outflow_max_curve is not None and _capacity_lines(data) is None)
        or (data.end_value_curve is not None and _end_value_lines(data) is None)
        for data in case.plants
    )


class LinearModel:
    """For the schedules whose water is `waters`, with a row of the batch for each.

    The `loose` limits on levels get rows of their own, and so does a `BACKFLOW` among them. With
    `pricing`, it can tell the slopes of the limits themselves.

    Attributes:
        worth: The objective as it stands, before the costs of soft limits, [rows of the batch].
        eithers: Pairs of places in `rows`. In each period, one of the two must hold.
    """

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __init__(
        self,
        river: list[Plant],
        waters: list[physics.Passage],
        loose: Sequence[Key] = (),
        pricing: bool = False,
    ) -> None:
        self._shape = len(river), len(river[0].data.days)
        self.columns = 3 * self._shape[0] * self._shape[1]
        self._river = river = [_with_limits_as_leaves(p) for p in river] if pricing else river
        self.roles = [self._roles_of(place, water) for place, water in enumerate(waters)]
        self.storage = np.concatenate([roles.end.value for roles in self.roles])
        self.rows: list[Rows] = []
        self.eithers: list[tuple[int, int]] = []
        self._excesses: list[Tensor] = []
        self._waters = self._passages()
        self._heads = list(map(physics.head_of, (plant.data for plant in river), self._waters))
        self._powers = [self._net_power(place) for place in range(len(river))]
        for place, plant in enumerate(river):
            self._add_balance(place)
            for key, excess in (*self._ceilings(place), *self._limits(place, loose)):
                self._add((plant.name, key), excess, self._variables_near(place))
            self._add_soft_limits(place)
            self._add_eithers(place)
        if river[0].data.firm_power is not None:
            lacking = physics.firm_shortfall(river[0].data, self._powers)
            variables = [each for roles in self.roles for each in roles.variables]
            self._add((ALL_PLANTS, "power_min"), lacking, variables)
        self.worth, self.gradient = self._objective()

    def column(self, kind: int, place: int) -> np.ndarray:
        plants, periods = self._shape
        return (kind * plants + place) * periods + np.arange(periods)

    def by_rows(self, figures: np.ndarray) -> list[np.ndarray]:
        """From a figure for each constraint, those for each of `rows`."""
        return np.split(figures, np.cumsum([len(rows.value) for rows in self.rows]))[:-1]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def limit_slopes(self, duals: np.ndarray) -> dict[Key, np.ndarray]:
        """How the objective changes with each limit in each period, given the rows' duals."""
        lagrangian = -(torch.from_numpy(duals).unsqueeze(2) * torch.cat(self._excesses)).sum()
        leaves = {
            (plant.name, key): series
            for plant in self._river
            for key, series in plant.data.limits.items()
            if series.requires_grad
        }
        if (firm := self._river[0].data.firm_power) is not None:
            leaves[ALL_PLANTS, "power_min"] = firm
        slopes = torch.autograd.grad(lagrangian, list(leaves.values()))
        found = dict(zip(leaves, map(_array, slopes), strict=True))
        for rows, own in zip(self.rows, self.by_rows(duals), strict=True):
            if rows.limit[1] in (BALANCE, "outflow_max_curve"):
                found[rows.limit] = own + found.get(rows.limit, 0)
        return found

    def _new_variable(self, value: Tensor) -> Variable:
        self.columns += len(value)
        return Variable(_leaf(value), np.arange(self.columns - len(value), self.columns))

    def _roles_of(self, place: int, water: physics.Passage) -> Roles:
        data = self._river[place].data
        storage, outflow, power = (self.column(kind, place) for kind in (STORAGE, OUTFLOW, POWER))
        first = outflow[0] if data.outflow_before is None else -1
        generated = physics.generate(data, water).available_power
        given = (
            (data.storage_curve.extended(water.level_start), np.append(-1, storage[:-1])),
            (data.storage_curve.extended(water.level_end), storage),
            (water.outflow, outflow),
            (water.earlier_outflow, np.append(first, outflow[:-1])),
            (generated.relu() if data.pumps else generated, power),
        )
        start, end, flow, earlier, made = (Variable(_leaf(each), at) for each, at in given)
        supply = None if water.supply is None else self._new_variable(water.supply)
        pumped = self._new_variable((-water.outflow).relu()) if data.pumps else None
        return Roles(start, end, flow, earlier, made, supply, pumped)

    def _passages(self) -> list[physics.Passage]:
        pairs = list(zip(self._river, self.roles, strict=True))
        levels = []
        for plant, roles in pairs:
            level_at = plant.data.storage_curve.inverse().extended
            levels.append((level_at(roles.start.leaf), level_at(roles.end.leaf)))
        return [
            physics.Passage(
                *edges,
                roles.outflow.leaf,
                physics.downstream_level(plant, levels),
                roles.earlier_outflow.leaf,
                physics.arrival(plant.data, roles.outflow.leaf),
                roles.supply and roles.supply.leaf,
            )
            for (plant, roles), edges in zip(pairs, levels, strict=True)
        ]

    def _net_power(self, place: int) -> Tensor:
        roles, data = self.roles[place], self._river[place].data
        if roles.pumped is None:
            return roles.power.leaf
        return roles.power.leaf - physics.pumping_power(data, roles.pumped.leaf, self._heads[place])

    def _released(self, place: int) -> Tensor:
        """Through the turbines and over the spillway."""
        roles = self.roles[place]
        return roles.outflow.leaf + roles.pumped.leaf if roles.pumped else roles.outflow.leaf

    def _variables_near(self, place: int) -> list[Variable]:
        plant = self._river[place]
        backed_up = plant.data.backwater is not None and plant.downstream is not None
        return [*self.roles[place].variables, *(self.roles[plant.downstream or 0][:2] * backed_up)]

    def _add_balance(self, place: int) -> None:
        """In m³/s: what leaves, less what the inflow and the change of storage make it."""
        plant, roles, water = self._river[place], self.roles[place], self._waters[place]
        inflow = physics.total_inflow(
            plant, {n: self._waters[n].arrival.detach() for n in plant.upstream}
        )
        change = roles.end.leaf - roles.start.leaf
        surplus = physics.left(water) - physics.leaving(plant.data, inflow, change, water[:2])
        rows = self._add((plant.name, BALANCE), surplus, roles.variables)
        rows.value[:] = 0  # it holds, but for rounding errors
        for above in plant.upstream:
            columns, travel = self.column(OUTFLOW, above), self._river[above].data.travel
            ones = np.ones_like(rows.value)
            if travel is None:
                rows.slopes.append((columns, -ones))
                continue
            for source, share in zip(travel.source.numpy(), travel.share.numpy(), strict=True):
                rows.slopes.append((np.append(-1, columns)[source], -share[:, None] * ones))

    def _ceilings(self, place: int) -> Iterator[tuple[str, Tensor]]:
        data, roles, head = self._river[place].data, self.roles[place], self._heads[place]
        released, curve = self._released(place), data.power_curve
        most = [physics.power_of(data, released, head)]
        if curve is not None:
            most = curve.on_each_line(released) + [curve.y[-1]] * (data.productivity is None)
        if "turbine_max" in data.limits:
            most.append(physics.power_of(data, data.limits["turbine_max"], head))
        excesses = [roles.power.leaf - c for c in (*most, *physics.capacities(data, head).values())]
        if roles.supply:
            excesses += [-roles.supply.leaf, roles.supply.leaf - data.limits["demand"]]
        if roles.pumped:
            excesses += [-roles.pumped.leaf, -released]
        return ((CEILING, each) for each in excesses)

    def _limits(self, place: int, loose: Sequence[Key]) -> Iterator[tuple[str, Tensor]]:
        (name, _, _, data), water = self._river[place], self._waters[place]
        lines = _capacity_lines(data)
        plain = data if lines is None else data._replace(outflow_max_curve=None)
        yield from physics.excesses(plain, water, self._powers[place])
        for capacity in lines.on_each_line(physics.mean_level(water)) if lines else ():
            yield "outflow_max_curve", water.outflow - capacity
        if pumped := self.roles[place].pumped:
            yield "pump_max", pumped.leaf - data.limits["pump_max"]
        if not (keys := [key for plant, key in loose if plant == name]):
            return
        if BACKFLOW in keys:
            yield BACKFLOW, -water.outflow
        on_levels = physics.excesses(data._replace(level_end=None), water, None, LEVELS)
        yield from ((key, excess) for key, excess in on_levels if key in keys)
        if (key := data.level_key("end")) in keys and data.level_end is not None:
            is_last = (torch.arange(len(data.days)) == len(data.days) - 1).view(-1, 1, 1)
            above = data.in_unit_of_excess(key, water.level_end - data.level_end) * is_last
            yield from ((key, above), (key, -above))

    def _add_soft_limits(self, place: int) -> None:
        name, _, _, data = self._river[place]
        for key, excess in physics.shortfalls(
            data, self._waters[place], self._powers[place]
        ).items():
            cost = _array(physics.cost_rate(data, key))
            self._add((name, key), excess, self._variables_near(place), cost)

    def _add_eithers(self, place: int) -> None:
        """A plant does not pump and release at once, and its demand has first call."""
        (name, _, _, data), roles, pairs = self._river[place], self.roles[place], []
        if roles.pumped:
            pairs.append((roles.pumped.leaf, self._released(place)))
        if roles.supply:
            pairs.append((data.limits["demand"] - roles.supply.leaf, self._released(place)))
            lifted = roles.pumped.leaf if roles.pumped else -roles.outflow.leaf
            pairs.append((roles.supply.leaf, lifted))
        for pair in pairs:
            self.eithers.append((len(self.rows), len(self.rows) + 1))
            for excess in pair:
                self._add((name, EITHER), excess, roles.variables)

    def _add(
        self, limit: Key, excess: Tensor, variables: list[Variable], cost: np.ndarray | None = None
    ) -> Rows:
        self._excesses.append(excess)
        self.rows.append(Rows(limit, _array(excess).copy(), _slopes(excess, variables), cost))
        return self.rows[-1]

    def _objective(self) -> tuple[np.ndarray, np.ndarray]:
        """Its value, and its slopes [columns, rows of the batch]."""
        worths, ends = [], list[tuple[Tensor, Variable]]()
        for place, (*_, data) in enumerate(self._river):
            if lines := _end_value_lines(data):
                ends.append(self._add_end_value(place, lines))
                data = data._replace(end_value_curve=None)
            given = self._waters[place], self._powers[place]
            worths.append(physics.period_worth(data._replace(costs=None), *given))
        variables = [variable for roles in self.roles for variable in roles.variables]
        parts = [(functools.reduce(torch.add, worths), variables), *((w, [v]) for w, v in ends)]
        gradient = np.zeros((self.columns + 1, self.storage.shape[1]))  # the last takes the -1s
        for worth, own in parts:
            for columns, slope in _slopes(worth, own):
                gradient[columns] += slope
        return np.sum([_array(worth).sum(0) for worth, _ in parts], 0), gradient[:-1]

    def _add_end_value(self, place: int, lines: Curve) -> tuple[Tensor, Variable]:
        """What it adds to the objective, and its variable, which is of a storage's size."""
        roles, scale = self.roles[place], lines.slope.abs().max().clamp_min(1e-30)
        end = Variable(_leaf(roles.end.leaf[-1:]), roles.end.columns[-1:])
        value = self._new_variable(lines.held(end.leaf) / scale)
        for line in lines.on_each_line(end.leaf):
            self._add((self._river[place].name, CEILING), value.leaf - line / scale, [value, end])
        return value.leaf * scale - lines.held(roles.start.leaf[:1].detach()), value


def _lines(curve: Curve, ends: Sequence[Tensor]) -> Curve | None:
    return curve.lines(min(float(end.min()) for end in ends), max(float(end.max()) for end in ends))


def _capacity_lines(data: PlantData) -> Curve | None:
    levels = data.level_min, data.level_max, data.level_start
    return data.outflow_max_curve and _lines(data.outflow_max_curve, levels)


def _end_value_lines(data: PlantData) -> Curve | None:
    if data.end_value_curve is None:
        return None
    levels = data.level_min[-1], data.level_max[-1], data.level_start
    return _lines(data.end_value_curve, list(map(data.storage_curve.extended, levels)))


def _with_limits_as_leaves(plant: Plant) -> Plant:
    data = plant.data
    limits = {k: s if LIMITS[k].role == LEVELS else _leaf(s) for k, s in data.limits.items()}
    firm = None if data.firm_power is None else _leaf(data.firm_power)
    return plant._replace(data=data._replace(limits=limits, firm_power=firm))


def _slopes(value: Tensor, variables: list[Variable]) -> list[tuple[np.ndarray, np.ndarray]]:
    leaves = [variable.leaf for variable in variables]
    found = torch.autograd.grad(value.sum(), leaves, retain_graph=True, allow_unused=True)
    pairs = zip(variables, found, strict=True)
    return [(variable.columns, _array(slope)) for variable, slope in pairs if slope is not None]


def _leaf(value: Tensor) -> Tensor:
    return value.detach().clone().requires_grad_()


def _array(series: Tensor) -> np.ndarray:
    return series.detach().numpy()[..., 0]
