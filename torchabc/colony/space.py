"""The box that is searched."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Space(NamedTuple):
    low: Tensor
    high: Tensor
    whole: Tensor | None = None  # mask of whole-number variables, if there are any
    free: Tensor | None = None  # indices of the variables that can move, if some cannot

    def confine(self, x: Tensor, coordinate: Tensor | None = None) -> Tensor:
        """Clip and round whole points, or the values of the given coordinates."""
        low, high, whole = self.low, self.high, self.whole
        if coordinate is not None:
            low, high = low.take(coordinate), high.take(coordinate)
            whole = None if whole is None else whole.take(coordinate)
        if whole is not None:
            x = torch.where(whole, x.round(), x)
        # A move that overflows may give NaN, which a plain clamp would let through.
        return x.nan_to_num(-math.inf).clamp_(low, high)

    def spread(self, unit: Tensor) -> Tensor:
        """Eq. 1: map numbers in [0, 1] onto the box; each whole number gets an equal share."""
        low, high = self.low, self.high
        if self.whole is not None:
            low, high = low - 0.5 * self.whole, high + 0.5 * self.whole
        return self.confine((low + unit * (high - low)).to(self.low.dtype))

    def pick_coordinate(self, unit: Tensor) -> Tensor:
        if self.free is None:
            return (unit * float(self.low.shape[0])).long()
        return self.free.take((unit * len(self.free)).long())

    def widths(self) -> Tensor:
        """Of the box, and never 0, so that one can divide by them."""
        return (self.high - self.low).clamp_min(torch.finfo(self.low.dtype).tiny)
