"""GABC's two terms as separate moves."""

from dataclasses import dataclass

from torch import Tensor

from torchabc.checks import check_number
from torchabc.colony.bees import Bees
from torchabc.colony.variant import Variant
from torchabc.variants.abc import neighbour_move


@dataclass(frozen=True)
class MPGABC(Variant):
    """Cui et al. (2018), eq. 6 only: with probability `p` the ABC move, else x_i + ψ(x_g − x_i)."""

    p: float = 0.3
    c: float = 1.5
    strategies = ("neighbour", "toward_best")

    def __post_init__(self) -> None:
        check_number("p", self.p, least=0, most=1)
        check_number("c", self.c, least=0)

    def move(self, bees: Bees) -> Tensor:
        (k,) = bees.partners(1)
        phi, psi = bees.uniform(-1, 1), bees.uniform(0, self.c)
        toward_best = bees.own + psi * (bees.x(bees.best) - bees.own)
        strategy = (bees.uniform() >= self.p).long()
        return bees.choose(strategy, [neighbour_move(bees, k, phi), toward_best])
