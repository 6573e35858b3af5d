"""Slopes by finite differences, whose points are all asked for at once."""

import math
from typing import NamedTuple

import numpy as np

from torchabc.optimize.auto.answers import Answers, Evaluate
from torchabc.optimize.auto.box import Box


class Differences(NamedTuple):
    power: float  # a step is the rounding to this power, times the variable's size
    central: bool


# The usual ones; short ones for a narrow valley; and long ones for a function that is itself
# computed with few digits, as a simulator's often is.
FORWARD, FINE, COARSE = Differences(0.5, False), Differences(0.6, True), Differences(0.3, True)


def stepped_points(box: Box, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The point with each smooth variable moved by its step, to either side: [2, variables, D].

    The first side is the upper one, unless that leaves the box.
    """
    own = x[box.smooth]
    steps = np.minimum(np.maximum(steps, 4 * box.rounding * abs(own)), box.width[box.smooth] / 2)
    steps[own + steps > box.high[box.smooth]] *= -1
    moves = np.arange(len(own)), box.smooth
    points = np.full((2, len(own), len(x)), x)
    points[0][moves] = own + steps
    points[1][moves] = own - steps
    return box.confined(points)


def measure_slopes(
    evaluate: Evaluate, box: Box, here: Answers, steps: np.ndarray, central: bool
) -> np.ndarray:
    """[smooth variables, 1 + C]. Where one side has no value, the other is taken alone."""
    x = here.x[0]
    centre = box.numbers(here)
    count = len(box.smooth)
    own = x[box.smooth]
    moves = np.arange(count), box.smooth
    points = stepped_points(box, x, steps)
    sides = 2 if central else 1
    numbers = np.full((2, count, centre.shape[1]), math.nan)
    numbers[:sides] = box.numbers(evaluate(points[:sides].reshape(-1, len(x)))).reshape(
        sides, count, -1
    )
    if not central and (lacking := np.isnan(numbers[0]).any(1)).any():
        numbers[1, lacking] = box.numbers(evaluate(points[1, lacking]))
    lost = np.isnan(numbers).any(2)
    places, numbers[lost] = np.where(lost, own, points[:, *moves]), centre
    slopes = (numbers[0] - numbers[1]) / (places[0] - places[1])[:, None]
    return np.where(np.isfinite(slopes), slopes, 0.0)
