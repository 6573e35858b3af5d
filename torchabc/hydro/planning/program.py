"""A `LinearModel` as a linear program for each row of its batch, solved by HiGHS."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse

from torchabc.hydro.model.limits import Key
from torchabc.hydro.planning.linear_model import BALANCE, CEILING, LinearModel

# Of one m³/s, MW or mm past a limit, where the dearest variable is worth 1.
_BREACH_COST = 1e5
# Where a limit is eased, its largest excess costs 1. Its mean costs this, so that none is needless.
_MEAN_EXCESS_COST = 0.01
_NO_SLACK = 1e-7
_ERROR = highspy.HighsStatus.kError
# By default it would first compute exact edge weights, which takes longer than the few steps.
_OPTIONS: dict[str, Any] = {"output_flag": False, "threads": 1, "solver": "simplex"}
_OPTIONS |= {"simplex_dual_edge_weight_strategy": 1}


class Bounds(NamedTuple):
    """On the changes of storage, each [plants × periods, rows]."""

    low: np.ndarray
    high: np.ndarray


class Solution(NamedTuple):
    storage_change: np.ndarray
    # What one more unit of each row's right side, and of each storage, adds to the objective.
    row_duals: np.ndarray
    storage_duals: np.ndarray
    within_limits: bool


class Programs:
    """Limits may be broken at a high cost, so staying where it is always solves a program.

    Without `gainful` the objective is only to break them least. The `eased` are cheap to break.
    """

    def __init__(
        self, model: LinearModel, bounds: Bounds, gainful: bool, eased: Sequence[Key] = ()
    ) -> None:
        self._model, self._bounds, self._gainful = model, bounds, gainful
        periods, batch = model.rows[0].value.shape
        keys = np.repeat([rows.limit[1] for rows in model.rows], periods)
        self.balances = keys == BALANCE
        soft = np.flatnonzero(~self.balances & (keys != CEILING))
        slacks = model.columns + np.arange(len(soft))
        entries = [(soft, slacks, np.full((len(soft), batch), -1.0))]
        for number, rows in enumerate(model.rows):
            for columns, slope in rows.slopes:
                there = np.flatnonzero(columns >= 0)
                entries.append((number * periods + there, columns[there], slope[there]))
        self._slack_costs = np.full(len(soft), _BREACH_COST if gainful or eased else 1.0)
        self._right = -np.concatenate([rows.value for rows in model.rows])
        for limit in eased:
            own = np.repeat([rows.limit == limit for rows in model.rows], periods)[soft]
            entries += self._add_largest(slacks[own], batch)
        self._rows, self._columns, self._entries = map(np.concatenate, zip(*entries, strict=True))

    def _add_largest(
        self, slacks: np.ndarray, batch: int
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """One more variable, which none of these slacks may exceed."""
        rows, ones = len(self._right) + np.arange(len(slacks)), np.ones((len(slacks), batch))
        largest = np.full(len(slacks), self._model.columns + len(self._slack_costs))
        self._slack_costs[slacks - self._model.columns] = _MEAN_EXCESS_COST / len(slacks)
        self._slack_costs = np.append(self._slack_costs, 1.0)
        self._right = np.concatenate([self._right, 0 * ones])
        self.balances = np.append(self.balances, np.zeros(len(slacks), bool))
        return [(rows, slacks, ones), (rows, largest, -ones)]

    def solve(self, row: int, solver: "Solver", unit: float, extra_inflow: float) -> Solution:
        """In multiples of `unit`, so that tiny steps are exact too. `extra_inflow` is in m³/s."""
        model, slacks = self._model, len(self._slack_costs)
        storages, gradient = len(model.storage), model.gradient[:, row] * self._gainful
        worth = np.abs(gradient).max() or 1.0
        free = np.full(storages, np.inf)
        # The power may fall to 0, or stay below it where the outflow is negative.
        least_power = -model.power[:, row].clip(0)
        lower = np.concatenate([self._bounds.low[:, row], -free, least_power, np.zeros(slacks)])
        upper = np.concatenate([self._bounds.high[:, row], free, free, np.full(slacks, np.inf)])
        right = (self._right[:, row] + extra_inflow * self.balances) / unit
        shape = len(right), len(lower)
        values, row_duals, column_duals = solver.solve(
            np.concatenate([gradient / worth, -self._slack_costs]),
            scipy.sparse.csc_array((self._entries[:, row], (self._rows, self._columns)), shape),
            (lower / unit, upper / unit),
            (np.where(self.balances, right, -np.inf), right),
        )
        within = values[model.columns :].max() * unit < _NO_SLACK
        change = values[:storages] * unit
        return Solution(change, row_duals * worth, column_duals[:storages] * worth, bool(within))


class Unsolved(Exception):
    """HiGHS refused a program, or found no optimum."""


class Solver:
    """Each program starts from the last one's basis, which saves most of the work.

    HiGHS fixes its count of threads for each thread that calls it, and then refuses another. So
    `solve` must not be called on a thread of the user's, who may use HiGHS too.
    """

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._basis: Any = None
        for option, value in _OPTIONS.items():
            if self._highs.setOptionValue(option, value) == _ERROR:
                raise RuntimeError(f"this version of HiGHS refuses the option {option}={value}")

    def solve(
        self,
        gains: np.ndarray,
        matrix: scipy.sparse.csc_array,
        columns: tuple[np.ndarray, np.ndarray],
        rows: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best values, and the duals of the rows and the columns."""
        highs, form = self._highs, int(highspy.MatrixFormat.kColwise)
        sizes = len(gains), matrix.shape[0], matrix.nnz, form, int(highspy.ObjSense.kMaximize), 0.0
        entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        program = *sizes, gains, *columns, *rows, *entries, np.zeros(len(gains), np.int32)
        for basis in dict.fromkeys([self._basis, None]):
            if highs.passModel(*program) == _ERROR:
                raise Unsolved("it refused the figures")
            if basis is not None and highs.setBasis(basis) == _ERROR:
                continue
            failed = highs.run() == _ERROR
            if not failed and highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                self._basis, found = highs.getBasis(), highs.getSolution()
                return np.array(found.col_value), np.array(found.row_dual), np.array(found.col_dual)
        raise Unsolved(highs.modelStatusToString(highs.getModelStatus()).lower())
