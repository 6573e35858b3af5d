"""The bee colony guided by its best source."""

from dataclasses import dataclass

from torch import Tensor

from torchabc.checks import check_number
from torchabc.colony.bees import Bees
from torchabc.colony.variant import Variant
from torchabc.variants.abc import neighbour_move


@dataclass(frozen=True)
class GABC(Variant):
    """Zhu and Kwong (2010), eq. 5: x_i + φ(x_i − x_k) + ψ(x_g − x_i), with ψ up to `c`."""

    c: float = 1.5

    def __post_init__(self) -> None:
        check_number("c", self.c, least=0)

    def move(self, bees: Bees) -> Tensor:
        k = bees.other_than(bees.source, bees.best)
        phi, psi = bees.uniform(-1, 1), bees.uniform(0, self.c)
        return neighbour_move(bees, k, phi) + psi * (bees.x(bees.best) - bees.own)
