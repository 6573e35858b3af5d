"""The quick bee colony."""

from dataclasses import dataclass

from torch import Tensor

from torchabc.checks import check_number
from torchabc.colony.bees import Bees
from torchabc.colony.reductions import ordered_sum
from torchabc.variants.abc import ABC


@dataclass(frozen=True)
class QABC(ABC):
    """Karaboga and Gorkemli (2014): ABC, but an onlooker moves on to the best source nearby.

    Nearby is within `r` times the drawn source's mean distance to the others.
    """

    r: float = 1.0

    def __post_init__(self) -> None:
        check_number("r", self.r, least=0)

    def redirect(self, bees: Bees) -> Tensor:
        distances = bees.distances()
        radius = self.r * ordered_sum(distances) / (bees.sources - 1)
        return bees.best_among(distances <= radius.unsqueeze(2))
