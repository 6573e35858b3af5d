"""Piecewise linear curves."""

from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    x: Tensor  # rising
    y: Tensor
    slope: Tensor
    # `x[1:-1]`, as a tensor of its own: Inductor 2.11 would drop the offset of a slice.
    knots: Tensor

    @classmethod
    def through(cls, x: Tensor, y: Tensor) -> "Curve":
        return cls(x.contiguous(), y.contiguous(), y.diff() / x.diff(), x[1:-1].clone())

    def inverse(self) -> "Curve":
        return Curve.through(self.y, self.x)

    def extended(self, at: Tensor) -> Tensor:
        """The curve, continued past its ends along its first and last segment."""
        segment = torch.searchsorted(self.knots, at.contiguous(), right=True)
        x, y, slope = self.x.take(segment), self.y.take(segment), self.slope.take(segment)
        return y + slope * (at - x)

    def held(self, at: Tensor) -> Tensor:
        """The curve, held constant past its ends."""
        return self.extended(at.clamp(self.x[0], self.x[-1]))
