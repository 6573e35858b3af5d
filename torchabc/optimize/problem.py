"""Problems that bring their own way of being evaluated."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions


class Problem(ABC):
    name: str
    bounds: Tensor  # [D, 2]
    optimum: float | None = None

    @abstractmethod
    def make_objective(self, device: torch.device, dtype: torch.dtype) -> Objective:
        """A new objective for one batch of runs."""

    def objective_for(self, options: SearchOptions) -> Objective:
        """The same, after any check that it suits this search."""
        return self.make_objective(options.device, options.dtype)

    def identity(self) -> str:
        """What a resumed search must find unchanged, the bounds aside."""
        return self.name

    def numbers_per_point(self) -> int:
        """Roughly how many numbers the evaluation of one point holds in memory at once."""
        return 6 * len(self.bounds)

    def _points(self, x: Tensor) -> Tensor:
        """The argument of a direct call, as a floating-point tensor [..., D]."""
        if not isinstance(x, Tensor) or not x.is_floating_point():
            x = torch.as_tensor(x, dtype=torch.float64)
        if x.ndim == 0 or x.shape[-1] != len(self.bounds):
            raise ValueError(
                f"{self.name} takes points [..., {len(self.bounds)}], not {list(x.shape)}"
            )
        return x.contiguous()
