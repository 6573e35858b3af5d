"""Points with what their evaluation gave, in NumPy and in the engine's sign."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# (violation, cost), of which the lower is the better.
Key = tuple[float, float]
WORST: Key = math.inf, math.inf


class Found(NamedTuple):
    key: Key
    x: list[float]


NOTHING = Found(WORST, [])


class Answers(NamedTuple):
    x: np.ndarray  # [n, D]
    cost: np.ndarray  # [n]; this and the next are as `ranking.comparable` leaves them
    violation: np.ndarray  # [n]
    margins: np.ndarray  # [n, C]: each constraint, feasible at 0 or below

    def keys(self) -> list[Key]:
        return list(zip(self.violation.tolist(), self.cost.tolist(), strict=True))

    def rows(self, start: int, end: int) -> "Answers":
        if end - start == len(self.x):
            return self
        return Answers(*(part[start:end] for part in self))

    def table(self) -> np.ndarray:
        """All but the points, [n, 2 + C]: the cost, the violation and the margins."""
        return np.concatenate([self.cost[:, None], self.violation[:, None], self.margins], 1)

    def best_row(self) -> "Answers":
        keys = self.keys()
        place = keys.index(min(keys))
        return self.rows(place, place + 1)

    def best(self) -> Found:
        row = self.best_row()
        return Found(row.keys()[0], row.x[0].tolist())


Evaluate = Callable[[np.ndarray], Answers]


def joined(parts: list[Answers]) -> Answers:
    """The answers of several parts, one after another."""
    if len(parts) == 1:
        return parts[0]
    return Answers(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def from_table(x: np.ndarray, table: np.ndarray) -> Answers:
    """The answers whose `table` this is, for their points `x`."""
    return Answers(x, table[:, 0], table[:, 1], table[:, 2:])


def differ(one: Key, other: Key, share: float) -> bool:
    return not all(math.isclose(a, b, rel_tol=share) for a, b in zip(one, other, strict=True))
