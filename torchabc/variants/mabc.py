"""The modified bee colony."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchabc.checks import check_integer, check_number
from torchabc.colony.bees import Bees
from torchabc.colony.variant import Variant
from torchabc.variants.abc import neighbour_move


@dataclass(frozen=True)
class MABC(Variant):
    """Gao and Liu (2012): x_g + φ(x_r1 − x_r2), and after it fails, with chance `p`, ABC's move.

    It starts from the better half of chaotic points and their mirror images.
    """

    p: float = 0.7
    chaos_steps: int = 300
    strategies = ("around_best", "neighbour")
    onlookers = False
    scouts = False

    def __post_init__(self) -> None:
        check_number("p", self.p, least=0, most=1)
        check_integer("chaos_steps", self.chaos_steps, least=0)

    def first_points(self, uniform: Tensor) -> list[Tensor]:
        for _ in range(int(self.chaos_steps)):
            uniform = (math.pi * uniform).sin_()
        return [uniform, 1 - uniform]

    def move(self, bees: Bees) -> Tensor:
        r1, r2 = bees.partners(2)
        phi = bees.uniform(-1, 1)
        around_best = bees.x(bees.best) + phi * (bees.x(r1) - bees.x(r2))
        just_failed = (bees.failures > 0) & (bees.last_strategy == 0)
        strategy = (just_failed & (bees.uniform() < self.p)).long()
        return bees.choose(strategy, [around_best, neighbour_move(bees, r1, phi)])
