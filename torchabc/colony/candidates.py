"""A candidate is a source with one coordinate changed; only this file and `Bees` rely on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.hive import take_rows


class Candidates(NamedTuple):
    """All [runs, bees]."""

    source: Tensor
    coordinate: Tensor
    value: Tensor
    strategy: Tensor

    def first(self, count: int) -> "Candidates":
        return Candidates(*(field[:, :count].contiguous() for field in self))


class Replacements(NamedTuple):
    """What a step did to each source; all [runs, sources]."""

    replaced: Tensor
    bee: Tensor | None  # the best bee at the source; None if bee i went to source i

    def of(self, per_bee: Tensor) -> Tensor:
        return per_bee if self.bee is None else per_bee.gather(1, self.bee)

    def write(self, table: Tensor, column: Tensor, value: Tensor) -> None:
        """Store the winning bees' `value` at their `column` of `table` [runs, sources, width]."""
        column, value = self.of(column).unsqueeze(2), self.of(value)
        kept = table.gather(2, column).squeeze(2)
        table.scatter_(2, column, torch.where(self.replaced, value, kept).unsqueeze(2))


def with_column(rows: Tensor, column: Tensor, value: Tensor) -> Tensor:
    """Overwrite one entry of each of `rows` [runs, bees, width], and return them."""
    return rows.scatter_(2, column.unsqueeze(2), value.unsqueeze(2))


def candidate_points(x: Tensor, candidates: Candidates) -> Tensor:
    """The candidates as whole points [runs, bees, D], in a new tensor."""
    return with_column(take_rows(x, candidates.source), candidates.coordinate, candidates.value)


def read_coordinate(flat_x: Tensor, dim: int, source: Tensor, coordinate: Tensor) -> Tensor:
    """From the sources as [runs, sources × D]."""
    return flat_x.gather(1, torch.add(coordinate, source, alpha=dim))
