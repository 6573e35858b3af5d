"""The multi-strategy bee colony."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchabc.colony.bees import Bees
from torchabc.colony.variant import Variant

SWITCHES = ("cycle", "random", "layers", 0, 1, 2)


@dataclass(frozen=True)
class MsABC(Variant):
    """Xie, Sun and Gong (2019), eq. 9: three moves, chosen by M.

    The paper's text does not say how M is chosen, so `switch` is a reconstruction: "cycle" starts
    each source at 0 and takes the next M at each failure, "random" draws it for each candidate,
    "layers" is i mod 3, and 0, 1 or 2 is that move alone.
    """

    switch: str | int = "cycle"
    strategies = ("M0", "M1", "M2")

    def __post_init__(self) -> None:
        if isinstance(self.switch, bool) or self.switch not in SWITCHES:
            raise ValueError(f"switch must be one of {SWITCHES}, not {self.switch!r}")

    def move(self, bees: Bees) -> Tensor:
        x_g, x_k = bees.x(bees.best), bees.x(bees.other_than(bees.best))
        x_r1, x_r2 = (bees.x(partner) for partner in bees.partners(2))
        best_step = bees.uniform(-1, 1) * (x_g - x_k)
        random_step = bees.uniform(-1, 1) * (x_r1 - x_r2)
        moves = [
            (x_g + x_r1) * 0.5 + best_step + random_step,
            x_g + best_step,
            x_r1 + random_step,
        ]
        return bees.choose(self._m(bees), moves)

    def _m(self, bees: Bees) -> Tensor:
        if self.switch == "cycle":
            return bees.total_failures.fmod(3)
        if self.switch == "layers":
            return bees.source.fmod(3)
        if self.switch == "random":
            return bees.integer(3)
        return torch.full_like(bees.source, int(self.switch))
