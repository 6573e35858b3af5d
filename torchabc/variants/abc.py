"""The standard artificial bee colony."""

from dataclasses import dataclass

from torch import Tensor

from torchabc.colony.bees import Bees
from torchabc.colony.variant import Variant


def neighbour_move(bees: Bees, k: Tensor, phi: Tensor) -> Tensor:
    """Eq. 2, which most variants keep as one of their moves."""
    return bees.own + phi * (bees.own - bees.x(k))


@dataclass(frozen=True)
class ABC(Variant):
    """Karaboga (2005), eq. 2: x_i + φ(x_i − x_k)."""

    def move(self, bees: Bees) -> Tensor:
        (k,) = bees.partners(1)
        return neighbour_move(bees, k, bees.uniform(-1, 1))
