"""The bee colony with a variable search strategy."""

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from torchabc.checks import check_integer
from torchabc.colony.bees import Bees
from torchabc.colony.variant import Variant


@dataclass(frozen=True)
class ABCVSS(Variant):
    """Kiran et al. (2015): five moves, drawn in proportion to `initial_count` plus successes."""

    initial_count: int = 10
    strategies = ("neighbour", "difference", "from_random", "from_best", "from_mean")

    def __post_init__(self) -> None:
        check_integer("initial_count", self.initial_count, least=1)

    def move(self, bees: Bees) -> Tensor:
        x_k, x_r1 = (bees.x(partner) for partner in bees.partners(2))
        x_i, phi = bees.own, bees.uniform(-1, 1)
        moves = [
            x_i + phi * (x_i - x_k),
            x_i + phi * (x_k - x_r1),
            x_r1 + phi * (x_k - x_i),
            bees.x(bees.best) + phi * (x_k - x_r1),
            x_i + phi * (x_i - bees.mean()),
        ]
        counts = [self.initial_count + bees.successes(number) for number in range(len(moves))]
        *edges, total = accumulate(counts)
        spin = bees.uniform() * total
        strategy = sum((spin >= edge for edge in edges), torch.zeros_like(bees.source))
        return bees.choose(strategy, moves)
