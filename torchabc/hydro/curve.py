"""Piecewise linear curves."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.tracing import is_tracing

# Up to here compiled code is faster visiting every segment than searching for one.
_FEW_SEGMENTS = 24


class Curve(NamedTuple):
    x: Tensor  # rising
    y: Tensor
    slope: Tensor

    @classmethod
    def through(cls, x: Tensor, y: Tensor) -> "Curve":
        return cls(x.contiguous(), y.contiguous(), y.diff() / x.diff())

    def inverse(self) -> "Curve":
        return Curve.through(self.y, self.x)

    def extended(self, at: Tensor) -> Tensor:
        """The curve, continued past its ends along its first and last segment."""
        segments = self.slope.shape[0]
        if is_tracing() and segments <= _FEW_SEGMENTS:
            value = self.y[0] + self.slope[0] * (at - self.x[0])
            if segments == 1:
                return value
            shape = -1, *[1] * at.ndim
            bends = (self.slope[1:] - self.slope[:-1]).view(shape)
            return sum((bends * (at - self.x[1:-1].view(shape)).relu()).unbind(), value)
        segment = torch.searchsorted(self.x[1:-1], at.contiguous(), right=True)
        x, y, slope = (part.index_select(0, segment.view(-1)).view(at.shape) for part in self)
        return y + slope * (at - x)

    def held(self, at: Tensor) -> Tensor:
        """The curve, held constant past its ends."""
        return self.extended(at.clamp(self.x[0], self.x[-1]))
