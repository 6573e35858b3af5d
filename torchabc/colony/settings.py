"""What a batch of runs is asked to do, after the arguments have been checked."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchabc.colony.space import Space
from torchabc.colony.variant import Variant


@dataclass(frozen=True)
class Settings:
    variant: Variant
    space: Space
    seeds: list[int]
    sources: int
    limit: int
    max_evals: int
    target: float | None
    x0: Tensor | None  # [runs, points, D]
    accept_ties: bool
    sequential: bool
    maximize: bool
    compile: bool

    @property
    def device(self) -> torch.device:
        return self.space.low.device

    @property
    def dtype(self) -> torch.dtype:
        return self.space.low.dtype

    @property
    def dim(self) -> int:
        return len(self.space.low)

    @property
    def sign(self) -> int:
        """The engine minimises this times the user's value."""
        return -1 if self.maximize else 1
