"""The algorithm "auto". `optimize/auto/` takes turns between its descents and this colony."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchabc.variants.waggle import Memory, Waggle

_MOST_SOURCES = 50


@dataclass(frozen=True)
class Auto(Waggle):
    """Local descents while they pay, and Waggle between and after them."""

    gauges = ("turn/lines", "turn/descent", "turn/waggle")

    def read(self, memory: Memory) -> tuple[Tensor, ...]:
        made = memory.restarts.made
        return torch.zeros_like(made), torch.zeros_like(made), torch.ones_like(made)


def sources_for(dim: int, budget: int) -> int:
    """A small colony converges within a small budget. A large one sees more of a trend, and a
    step costs the same time for any size.
    """
    return min(round(20 + dim / 2 + math.sqrt(budget / dim) / 4), _MOST_SOURCES)
