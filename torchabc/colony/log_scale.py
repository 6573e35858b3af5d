"""Variables that are searched by their logarithms, and evaluated in the user's units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.space import Space


class LogScale(NamedTuple):
    mask: Tensor  # [D]
    users: Space  # the box as the user gave it
    searched: Space
    x0: Tensor | None = None  # as the user gave it

    @classmethod
    def over(cls, users: Space, mask: Tensor) -> "LogScale":
        """Whole numbers are rounded after the exponential, so the search does not see them so."""
        low, high, whole, free = users
        if whole is not None:  # each end gets its share of the range, as in `Space.spread`
            margin = 0.5 * (whole & mask & (low < high))
            low, high, whole = low - margin, high + margin, whole & ~mask
        searched = Space(_logarithms(low, mask), _logarithms(high, mask), whole, free)
        return cls(mask, users, searched)

    def to_search(self, points: Tensor) -> Tensor:
        return self.searched.confine(_logarithms(points, self.mask))

    def to_user(self, points: Tensor) -> Tensor:
        users, searched = self.users, self.searched
        raised = points.double().contiguous().exp().to(points.dtype)
        # The exponential of a bound's logarithm may miss the bound.
        raised = torch.where(points <= searched.low, users.low, raised)
        raised = torch.where(points >= searched.high, users.high, raised)
        return users.confine(torch.where(self.mask, raised, points))


def _logarithms(points: Tensor, mask: Tensor) -> Tensor:
    return torch.where(mask, points.double().log().to(points.dtype), points)
