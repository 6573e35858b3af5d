"""The coordinates in which a dance takes place: the variables themselves, or their logarithms.

A fit in wide bounds has its optimum many decades below them, along a valley such as a·b = constant.
By logarithms that valley is straight. So that 0 and both signs stay within reach, the logarithm is
asinh(x / knee), which is linear below the knee.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.swarm import Swarm


class Floor(NamedTuple):
    """All [runs, 1, D]."""

    knee: Tensor  # 0 for a variable that is taken as it is
    low: Tensor
    high: Tensor
    width: Tensor


def new_floor(swarm: Swarm, knee_share: Tensor) -> Floor:
    """The knees are this share [runs, 1, 1] of each variable's largest magnitude."""
    low, high = swarm.low.double(), swarm.high.double()
    knee = knee_share * magnitudes(swarm)
    if swarm.whole is not None:  # a whole number at an end has its full share
        low, high, knee = low - 0.5 * swarm.whole, high + 0.5 * swarm.whole, knee * ~swarm.whole
    low, high = onto_floor(knee, low), onto_floor(knee, high)
    return Floor(knee, low, high, high - low)


def magnitudes(swarm: Swarm) -> Tensor:
    return swarm.low.abs().maximum(swarm.high.abs()).double()


def onto_floor(knee: Tensor, x: Tensor) -> Tensor:
    # Torch's own asinh and sinh give other last bits at the end of a batch.
    size = (x / knee).abs()
    return torch.where(knee > 0, (size + (size * size + 1).sqrt()).log() * x.sign(), x)


def off_floor(knee: Tensor, places: Tensor) -> Tensor:
    # Without the product, the exponentials that are not used could overflow, which is slow.
    grown = (places * knee.sign()).exp_()
    return torch.where(knee > 0, (grown - grown.reciprocal()).mul_(0.5 * knee), places)
