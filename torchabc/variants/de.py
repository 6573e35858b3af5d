"""Differential evolution, as a baseline."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchabc.checks import check_number
from torchabc.colony.swarm import Swarm
from torchabc.colony.vector_variant import VectorVariant


@dataclass(frozen=True)
class DE(VectorVariant):
    """Storn and Price (1997), DE/rand/1/bin: x_r1 + f (x_r2 − x_r3), crossed with x_i."""

    f: float = 0.5
    cr: float = 0.9
    scouts = False

    def __post_init__(self) -> None:
        check_number("f", self.f, 0, 2)
        check_number("cr", self.cr, 0, 1)

    def propose(self, swarm: Swarm, memory: Any) -> Tensor:
        base, plus, minus = map(swarm.take, swarm.partners(3))
        coordinates = torch.arange(swarm.dim, device=swarm.x.device)
        forced = coordinates == swarm.integer(swarm.dim, swarm.sources, 1)
        crossed = forced | (swarm.uniform(swarm.sources, swarm.dim) < self.cr)
        return torch.where(crossed, base + self.f * (plus - minus), swarm.x)
