"""What a linear program leaves open: which of two rows is to hold, and how to share a shortfall."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchabc.hydro.planning.solver import Optimum, Program, Solver, Unsolved, best_in_whole_numbers

_NOTHING = 1e-8
_MOST_BRANCHED, _MOST_DIVES, _MOST_LEVELLINGS = 800, 8, 12

Choice = Callable[[np.ndarray], np.ndarray]  # from the values, a side for each pair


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

    That is the one that holds at present. With `branching`, it is the best of several choices.
    """
    if not eithers.broken(program, found.values).any():
        return program, found
    holds = eithers.right > -_NOTHING

    def nearest(values: np.ndarray) -> np.ndarray:
        return np.asarray(eithers.excesses(program, values).argmin(0))

    def present(values: np.ndarray) -> np.ndarray:
        return np.where(holds[0] == holds[1], nearest(values), holds[1])

    if not branching:
        return _dived(program, found, eithers, solver, present)
    choices: list[Choice] = [present, nearest, lambda _: np.zeros(len(eithers.kinds))]
    if (branched := _branched(program, found, eithers)) is not None:
        choices.append(lambda _: nearest(branched))
    results, failure = [], Unsolved()
    for choice in choices:
        try:
            results.append(_dived(program, found, eithers, solver, choice))
        except Unsolved as status:
            failure = status
    if not results:
        raise failure
    return max(results, key=lambda result: float(program.gains @ result[1].values))


def _dived(
    program: Program, found: Optimum, eithers: Eithers, solver: Solver, choice: Choice
) -> tuple[Program, Optimum]:
    imposed = np.zeros(len(eithers.kinds), bool)
    for dive in itertools.count():
        if not (broken := eithers.broken(program, found.values) & ~imposed).any():
            break
        if dive >= _MOST_DIVES:  # it only moves from period to period
            broken = np.isin(eithers.kinds, eithers.kinds[broken]) & ~imposed
        program, imposed = eithers.imposed(program, broken, choice(found.values)), imposed | broken
        found = solver.solve(program)
    return program, found


def _branched(program: Program, found: Optimum, eithers: Eithers) -> np.ndarray | None:
    """A variable of 0 or 1 for each pair lets one of its rows be exceeded by a large amount."""
    width, broken = len(program.gains), eithers.broken(program, found.values)
    alike = np.isin(eithers.kinds, eithers.kinds[broken])
    pairs = alike if alike.sum() <= _MOST_BRANCHED else broken
    if (count := int(pairs.sum())) > _MOST_BRANCHED:
        return None
    large = 2 * max(abs(eithers.excesses(program, found.values)).max(), abs(eithers.right).max())
    copies = program.matrix.tocsr()[eithers.rows[:, pairs].ravel()].tocoo()
    entries = (
        np.append(copies.row, np.arange(2 * count)),
        np.append(copies.col, width + np.tile(np.arange(count), 2)),
        np.append(copies.data, np.repeat([-large, large], count)),
    )
    rows = np.full(2 * count, -np.inf), (eithers.right[:, pairs] + [[0], [large]]).ravel()
    whole = program.extended((np.zeros(count), np.ones(count)), entries, rows)
    values = best_in_whole_numbers(whole, np.arange(width + count) >= width)
    return None if values is None else values[:width]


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
                program = eithers.imposed(
                    program, np.isin(eithers.kinds, eithers.kinds[broken]), sides
                )
                continue
            values = found.values[:width]
            program.columns[1][own] = found.values[width + kind]
            is_open[is_open] = abs(found.row_duals[height:]) <= _NOTHING
    return values
