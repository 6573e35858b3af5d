"""The box that is searched."""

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

        def of(limits: Tensor) -> Tensor:
            return limits if coordinate is None else look_up(limits, coordinate)

        if self.whole is not None:
            x = torch.where(of(self.whole), x.round(), x)
        # A move that overflows may give NaN, which a clamp would let through.
        return x.nan_to_num().clamp(of(self.low), of(self.high))

    def spread(self, unit: Tensor) -> Tensor:
        """Eq. 1: map numbers in [0, 1] onto the box; each whole number gets an equal share."""
        low, high = self.low, self.high
        if self.whole is not None:
            low, high = low - 0.5 * self.whole, high + 0.5 * self.whole
        return self.confine((low + unit * (high - low)).to(self.low.dtype))

    def pick_coordinate(self, unit: Tensor) -> Tensor:
        if self.free is None:
            return (unit * len(self.low)).long()
        return look_up(self.free, (unit * len(self.free)).long())


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a vector, by the cheapest operation that does it."""
    return table.index_select(0, index.reshape(-1)).view(index.shape)
