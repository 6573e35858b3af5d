"""The model around given schedules, as linear as it is there. Its slopes come from autograd.

The variables are the changes of each plant's and period's end storage, outflow and power.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Plant
from torchabc.hydro.model.limits import ALL_PLANTS, LEVELS, LIMITS, MM_PER_M, Key

STORAGE, OUTFLOW, POWER = range(3)
BALANCE, CEILING = "balance", "ceiling"


class Rows(NamedTuple):
    """One constraint for each period: `value` plus the slopes times their variables is at most 0.

    That of a water balance equals 0. Arrays are [periods, rows of the batch].
    """

    limit: Key
    value: np.ndarray
    slopes: list[tuple[np.ndarray, np.ndarray]]  # with each period's variable, or -1 for none


class _Variable(NamedTuple):
    """A leaf for autograd. One variable has a leaf for each role, so that slopes stay apart."""

    leaf: Tensor
    columns: np.ndarray


class _Roles(NamedTuple):
    start: _Variable
    end: _Variable
    outflow: _Variable
    earlier_outflow: _Variable
    power: _Variable


class LinearModel:
    """For the schedules whose water is `waters`, with a row of the batch for each.

    A limit on levels that is `eased` gets rows of its own. With `pricing`, it can tell the slopes
    of the limits themselves.
    """

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __init__(
        self,
        river: list[Plant],
        waters: list[physics.Passage],
        eased: Sequence[Key] = (),
        pricing: bool = False,
    ) -> None:
        self._shape = len(river), len(river[0].data.days)
        self.columns = 3 * self._shape[0] * self._shape[1]
        self._river = river = [_with_limits_as_leaves(p) for p in river] if pricing else river
        self._roles = [self._roles_of(place, water) for place, water in enumerate(waters)]
        self.storage, _, self.power = (
            np.concatenate([_array(roles[n].leaf) for roles in self._roles]) for n in (1, 2, 4)
        )
        self.rows: list[Rows] = []
        self._excesses: list[Tensor] = []
        self._waters = self._passages()
        for place, plant in enumerate(river):
            self._add_balance(place)
            for key, excess in self._limits(place, eased):
                self._add((plant.name, key), excess, self._variables_near(place))
        if river[0].data.firm_power is not None:
            powers = [roles.power for roles in self._roles]
            lacking = physics.firm_shortfall(river[0].data, (power.leaf for power in powers))
            self._add((ALL_PLANTS, "power_min"), lacking, powers)
        self.gradient = self._objective_slopes()

    def column(self, kind: int, place: int) -> np.ndarray:
        plants, periods = self._shape
        return (kind * plants + place) * periods + np.arange(periods)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def limit_slopes(self, duals: np.ndarray) -> dict[Key, np.ndarray]:
        """How the objective changes with each limit in each period, given the rows' duals."""
        weights = torch.from_numpy(duals).view(len(self.rows), self._shape[1], -1, 1)
        lagrangian = -(weights * torch.stack(self._excesses)).sum()
        leaves = {
            (plant.name, key): series
            for plant in self._river
            for key, series in plant.data.limits.items()
            if series.requires_grad
        }
        if (firm := self._river[0].data.firm_power) is not None:
            leaves[ALL_PLANTS, "power_min"] = firm
        slopes = torch.autograd.grad(lagrangian, list(leaves.values()))
        return dict(zip(leaves, map(_array, slopes), strict=True))

    def _roles_of(self, place: int, water: physics.Passage) -> _Roles:
        data = self._river[place].data
        storage, outflow, power = (self.column(kind, place) for kind in (STORAGE, OUTFLOW, POWER))
        first = outflow[0] if data.outflow_before is None else -1
        given = (
            (data.storage_curve.extended(water.level_start), np.append(-1, storage[:-1])),
            (data.storage_curve.extended(water.level_end), storage),
            (water.outflow, outflow),
            (water.earlier_outflow, np.append(first, outflow[:-1])),
            (physics.generate(data, water).available_power, power),
        )
        return _Roles(*(_Variable(_leaf(value), columns) for value, columns in given))

    def _passages(self) -> list[physics.Passage]:
        pairs = list(zip(self._river, self._roles, strict=True))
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
            )
            for (plant, roles), edges in zip(pairs, levels, strict=True)
        ]

    def _variables_near(self, place: int) -> list[_Variable]:
        plant = self._river[place]
        backed_up = plant.data.backwater is not None and plant.downstream is not None
        return [*self._roles[place], *(self._roles[plant.downstream or 0][:2] * backed_up)]

    def _add_balance(self, place: int) -> None:
        """In m³/s: the outflow, less what the inflow and the change of storage make it."""
        plant, roles, water = self._river[place], self._roles[place], self._waters[place]
        inflow = physics.total_inflow(plant, [each.arrival.detach() for each in self._waters])
        change = roles.end.leaf - roles.start.leaf
        surplus = water.outflow - physics.outflow(plant.data, inflow, change, water[:2])
        rows = self._add((plant.name, BALANCE), surplus, list(roles))
        rows.value[:] = 0  # it holds, but for rounding errors
        for above in plant.upstream:
            columns, travel = self.column(OUTFLOW, above), self._river[above].data.travel
            ones = np.ones_like(rows.value)
            if travel is None:
                rows.slopes.append((columns, -ones))
                continue
            for source, share in zip(travel.source.numpy(), travel.share.numpy(), strict=True):
                rows.slopes.append((np.append(-1, columns)[source], -share[:, None] * ones))

    def _limits(self, place: int, eased: Sequence[Key]) -> Iterator[tuple[str, Tensor]]:
        plant, water = self._river[place], self._waters[place]
        data, power = plant.data, self._roles[place].power.leaf
        head = physics.head_of(data, water)
        flows = (
            flow for flow in (water.outflow, data.limits.get("turbine_max")) if flow is not None
        )
        ceilings = [physics.power_of(data, flow, head) for flow in flows]
        for ceiling in (*ceilings, *physics.capacities(data, head).values()):
            yield CEILING, power - ceiling
        yield from physics.excesses(data, water, power)
        for key in (
            key for name, key in eased if name == plant.name and LIMITS[key].role == LEVELS
        ):
            low, high = data.level_range()
            yield key, (low - water.level_end) * MM_PER_M
            yield key, (water.level_end - high) * MM_PER_M

    def _add(self, limit: Key, excess: Tensor, variables: list[_Variable]) -> Rows:
        self._excesses.append(excess)
        self.rows.append(Rows(limit, _array(excess).copy(), _slopes(excess, variables)))
        return self.rows[-1]

    def _objective_slopes(self) -> np.ndarray:
        """[columns, rows of the batch]."""
        worths = (
            physics.period_worth(plant.data, water, roles.power.leaf)
            for plant, water, roles in zip(self._river, self._waters, self._roles, strict=True)
        )
        variables = [variable for roles in self._roles for variable in roles]
        gradient = np.zeros((self.columns + 1, self.storage.shape[1]))  # the last takes the -1s
        for columns, slope in _slopes(functools.reduce(torch.add, worths), variables):
            gradient[columns] += slope
        return gradient[:-1]


def _with_limits_as_leaves(plant: Plant) -> Plant:
    data = plant.data
    limits = {k: s if LIMITS[k].role == LEVELS else _leaf(s) for k, s in data.limits.items()}
    firm = None if data.firm_power is None else _leaf(data.firm_power)
    return plant._replace(data=data._replace(limits=limits, firm_power=firm))


def _slopes(value: Tensor, variables: list[_Variable]) -> list[tuple[np.ndarray, np.ndarray]]:
    leaves = [variable.leaf for variable in variables]
    found = torch.autograd.grad(value.sum(), leaves, retain_graph=True, allow_unused=True)
    pairs = zip(variables, found, strict=True)
    return [(variable.columns, _array(slope)) for variable, slope in pairs if slope is not None]


def _leaf(value: Tensor) -> Tensor:
    return value.detach().clone().requires_grad_()


def _array(series: Tensor) -> np.ndarray:
    return series.detach().numpy()[..., 0]
