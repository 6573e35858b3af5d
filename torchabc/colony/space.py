"""The box that is searched, and the scale from it to the user's units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Space(NamedTuple):
    low: Tensor
    high: Tensor
    integer: Tensor | None = None  # mask of whole-number variables, if there are any
    free: Tensor | None = None  # indices of the variables that can move, if some cannot

    def confine(self, x: Tensor, coordinate: Tensor | None = None) -> Tensor:
        """Clip and round whole points, or the values of the given coordinates."""
        low, high, integer = self.low, self.high, self.integer
        if coordinate is not None:
            low, high = low.take(coordinate), high.take(coordinate)
            integer = None if integer is None else integer.take(coordinate)
        if integer is not None:
            x = torch.where(integer, x.round(), x)
        # A move that overflows may give NaN, which a plain clamp would let through.
        return x.nan_to_num(-math.inf).clamp_(low, high)

    def spread(self, unit: Tensor) -> Tensor:
        """Eq. 1: map numbers in [0, 1] onto the box; each whole number gets an equal share."""
        low, high = self.low, self.high
        if self.integer is not None:
            low, high = low - 0.5 * self.integer, high + 0.5 * self.integer
        return self.confine((low + unit * (high - low)).to(self.low.dtype))

    def pick_coordinate(self, unit: Tensor) -> Tensor:
        if self.free is None:
            return (unit * float(self.low.shape[0])).long()
        return self.free.take((unit * len(self.free)).long())

    def widths(self) -> Tensor:
        """Of the box, and never 0, so that one can divide by them."""
        return (self.high - self.low).clamp_min(torch.finfo(self.low.dtype).tiny)


class LogScale(NamedTuple):
    """Variables that are searched by their logarithms, and evaluated in the user's units."""

    mask: Tensor  # [D]
    users: Space  # the box as the user gave it
    searched: Space
    x0: Tensor | None = None  # as the user gave it

    @classmethod
    def over(cls, users: Space, mask: Tensor) -> "LogScale":
        """Whole numbers are rounded after the exponential, so the search does not see them so."""
        low, high, integer, free = users
        if integer is not None:  # each end gets its share of the range, as in `Space.spread`
            margin = 0.5 * (integer & mask & (low < high))
            low, high, integer = low - margin, high + margin, integer & ~mask
        searched = Space(_logarithms(low, mask), _logarithms(high, mask), integer, free)
        return cls(mask, users, searched)

    def to_search(self, points: Tensor) -> Tensor:
        return self.searched.confine(_logarithms(points, self.mask))

    def to_user(self, points: Tensor) -> Tensor:
        users, searched = self.users, self.searched
        raised = points.double().contiguous().exp().to(points.dtype)
        # The exponential of a bound's logarithm may miss the bound.
        raised = torch.where(points <= searched.low, users.low, raised)
        raised = torch.where(points >= searched.high, users.high, raised)
        return users.confine(torch.where(self.mask, raised, points))


def _logarithms(points: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, points.double().log().to(points.dtype), points)
