"""Longer differences for a function that does not answer to the usual ones.

A simulator may read its inputs, or print its result, with six digits. A step of 1e-8 then changes
nothing, and the slope seems to be 0.
"""

import numpy as np

from torchabc.optimize.auto.answers import Answers, Evaluate
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.slopes import stepped_points

# The steps that are tried, as shares of a variable's size. A variable that does not answer even to
# the last has no effect there.
_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# A difference is this many times as long as the shortest step that was answered.
_MARGIN = 10


class Resolution:
    """What one descent has learnt about the shortest useful step of each smooth variable."""

    def __init__(self, box: Box, evaluate: Evaluate) -> None:
        self._box = box
        self._evaluate = evaluate
        self._shares = np.zeros(len(box.smooth))
        self._has_no_effect = np.zeros(len(box.smooth), dtype=bool)

    @property
    def is_coarse(self) -> bool:
        """Whether the function has needed longer steps."""
        return bool(self._shares.any())

    def least_steps(self, size: np.ndarray) -> np.ndarray:
        """The shortest steps for variables of this size, or 0 where any step is answered."""
        if not self.is_coarse:
            return self._shares
        return _power_of_ten(self._shares * size)

    def widen(self, here: Answers, size: np.ndarray, slopes: np.ndarray) -> bool:
        """Lengthen the steps of silent variables, and return whether any has grown.

        A variable is silent if the cost has no slope along it, or if no constraint has.
        A few such variables are common, as in a maximum of several terms. So the function counts
        as coarse only if half of its variables answer to a long step and not to a short one.
        """
        is_level = slopes == 0
        silent = is_level[:, 0].copy()
        if is_level.shape[1] > 1:
            silent |= is_level[:, 1:].all(1)
        silent &= ~self._has_no_effect
        least_count = 1 if self.is_coarse else len(size) / 2
        if silent.sum() < least_count:
            return False
        answering = self._answering(here, is_level, silent, _SHARES[-1] * size)
        if answering.sum() < least_count:
            self._has_no_effect |= silent
            return False
        self._has_no_effect |= silent & ~answering

        before = self._shares.copy()
        for share in _SHARES[:-1]:
            found = self._answering(here, is_level, answering & (share > before), share * size)
            self._shares[found] = _MARGIN * share
            answering &= ~found
        self._shares[answering] = _SHARES[-1]
        self._has_no_effect |= silent & (self._shares == before)
        return bool((self._shares > before).any())

    def _answering(
        self, here: Answers, is_level: np.ndarray, tried: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """A mask of the `tried` variables whose step changes a number that seemed level."""
        answering = np.zeros_like(tried)
        if tried.any():
            points = stepped_points(self._box, here.x[0], _power_of_ten(steps))[0, tried]
            change = self._box.numbers(self._evaluate(points)) - self._box.numbers(here)
            answering[tried] = ((abs(change) > 0) & is_level[tried]).any(1)
        return answering


def _power_of_ten(steps: np.ndarray) -> np.ndarray:
    """The nearest. Rounding to decimal digits shifts both ends of such a step alike."""
    return np.asarray(10.0 ** np.log10(steps).round())
