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

    def best_row(self) -> "Answers":
        keys = self.keys()
        place = keys.index(min(keys))
        return Answers(*(part[place : place + 1] for part in self))

    def best(self) -> Found:
        row = self.best_row()
        return Found(row.keys()[0], row.x[0].tolist())


Evaluate = Callable[[np.ndarray], Answers]


def differ(one: Key, other: Key, share: float) -> bool:
    return not all(math.isclose(a, b, rel_tol=share) for a, b in zip(one, other, strict=True))
