"""Piecewise linear curves."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_LINES = 200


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

    def lines(self, low: float, high: float) -> "Curve | None":
        """The held curve between these two, if it is there the least of a few straight lines."""
        inner = self.x[(self.x > low) & (self.x < high)]
        x = torch.cat([inner.new_tensor([low]), inner, inner.new_tensor([max(high, low + 1e-9)])])
        part = Curve.through(x, self.held(x))
        return part if part.is_concave and len(inner) < _MOST_LINES else None

    @property
    def is_concave(self) -> bool:
        return bool((self.slope.diff() <= 1e-9 * self.slope.abs().max()).all())

    def on_each_line(self, at: Tensor) -> list[Tensor]:
        segments = zip(self.x, self.y, self.slope, strict=False)
        return [y + slope * (at - x) for x, y, slope in segments]
