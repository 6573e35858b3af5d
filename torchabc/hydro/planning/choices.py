"""What a linear program leaves open: which of two rows is to hold, and how to share a shortfall."""

import contextlib
from typing import NamedTuple

import numpy as np

from torchabc.hydro.planning.solver import Optimum, Program, Solver, Unsolved, best_in_whole_numbers

_NOTHING = 1e-8
_MOST_BRANCHED, _MOST_DIVES, _MOST_LEVELLINGS = 2000, 20, 12


class Eithers(NamedTuple):
    """Pairs of rows that a program leaves unbounded, though one of each must be at most `right`."""

    rows: np.ndarray  # [2, pairs]
    right: np.ndarray  # the same; it is 0 or more for a row that holds in the present schedule
    kinds: np.ndarray  # [pairs], equal for those that differ only in their period

    def excesses(self, program: Program, values: np.ndarray) -> np.ndarray:
        return np.asarray((program.matrix @ values)[self.rows] - self.right)

    def broken(self, program: Program, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.excesses(program, values).min(0) > 10 * _NOTHING)

    def imposed(self, program: Program, pairs: np.ndarray, sides: np.ndarray) -> Program:
        most, chosen = program.rows[1].copy(), (sides[pairs].astype(int), np.flatnonzero(pairs))
        most[self.rows[chosen]] = self.right[chosen]
        return program._replace(rows=(program.rows[0], most))


def with_sides_chosen(
    program: Program, found: Optimum, eithers: Eithers, solver: Solver, branching: bool
) -> tuple[Program, Optimum]:
    """Where its optimum breaks both rows of a pair, one is imposed and it is solved again.

    That is the one that holds at present, unless `branching` finds a better choice.
    """
    imposed, holds = np.zeros(len(eithers.kinds), bool), eithers.right > -_NOTHING
    branched = None
    for dive in range(_MOST_DIVES + 1):
        if not (broken := eithers.broken(program, found.values) & ~imposed).any():
            break
        if branching and not dive:
            branched = _branched(program, found, eithers, broken)
        excesses = eithers.excesses(program, found.values if branched is None else branched)
        sides = excesses[1] < excesses[0]
        if branched is None:
            sides = np.where(holds[0] == holds[1], sides, holds[1])
        else:
            broken |= _wider(eithers, broken) & ~imposed
        broken = broken if dive < _MOST_DIVES else ~imposed
        program, imposed = eithers.imposed(program, broken, sides), imposed | broken
        found = solver.solve(program)
    return program, found


def _wider(eithers: Eithers, broken: np.ndarray) -> np.ndarray:
    """A pair that is mended in one period tends to break in another."""
    alike = np.isin(eithers.kinds, eithers.kinds[broken])
    return alike if alike.sum() <= _MOST_BRANCHED else broken


def _branched(
    program: Program, found: Optimum, eithers: Eithers, broken: np.ndarray
) -> np.ndarray | None:
    """A variable of 0 or 1 for each pair lets one of its rows be exceeded by a large amount."""
    width, excesses = len(program.gains), eithers.excesses(program, found.values)
    large = 4 * max(abs(excesses).max(), abs(eithers.right).max())
    pairs = np.zeros_like(broken)
    while (broken := broken & ~pairs).any():
        pairs |= _wider(eithers, broken)
        if (count := int(pairs.sum())) > _MOST_BRANCHED:
            return None
        copies = program.matrix.tocsr()[eithers.rows[:, pairs].ravel()].tocoo()
        entries = (
            np.append(copies.row, np.arange(2 * count)),
            np.append(copies.col, width + np.tile(np.arange(count), 2)),
            np.append(copies.data, np.repeat([-large, large], count)),
        )
        most = (eithers.right[:, pairs] + [[0], [large]]).ravel()
        whole = program.extended(
            (np.zeros(count), np.ones(count)), entries, (np.full(2 * count, -np.inf), most)
        )
        if (values := best_in_whole_numbers(whole, np.arange(width + count) >= width)) is None:
            return None
        chosen = values[:width]
        broken = eithers.broken(program, chosen)
    return chosen


def levelled(
    program: Program, found: Optimum, slacks: np.ndarray, limits: np.ndarray, eithers: Eithers
) -> np.ndarray:
    """Of its optima, that in which these slacks are most even within each of their `limits`.

    Each round lowers the largest as far as it can, and then leaves out those that hold it there.
    """
    values, width, height = found.values, len(program.gains), len(program.rows[0])
    program = program.among_optima(found)
    is_open = program.columns[0][slacks] < program.columns[1][slacks]
    with contextlib.suppress(Unsolved):  # what it has by then is an optimum too
        for _ in range(_MOST_LEVELLINGS):
            is_open &= np.isin(limits, limits[is_open & (values[slacks] > _NOTHING)])
            if not is_open.any():
                break
            kinds, kind = np.unique(limits[is_open], return_inverse=True)
            own, count = slacks[is_open], int(is_open.sum())
            entries = (
                np.tile(np.arange(count), 2),
                np.append(own, width + kind),
                np.repeat([1, -1], count),
            )
            bounded = program.extended(
                (np.zeros(len(kinds)), np.full(len(kinds), np.inf)),
                entries,
                (np.full(count, -np.inf), np.zeros(count)),
            )
            bounded.gains[width:] = -1
            found = Solver().solve(bounded)
            if (broken := eithers.broken(bounded, found.values)).any():
                sides = np.argmin(eithers.excesses(program, values), 0)
                program = eithers.imposed(program, _wider(eithers, broken), sides)
                continue
            values = found.values[:width]
            program.columns[1][own] = found.values[width + kind]
            is_open[is_open] = abs(found.row_duals[height:]) <= _NOTHING
    return values
