"""What an objective gives the fused loop, and what its pieces can count on."""

from typing import NamedTuple, Protocol, runtime_checkable

import torch

from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.fused.code import Code, Memory, Piece
from torchabc.fused.cpu.machine_code import vector_lanes
from torchabc.fused.values import Value

MOST_LANES = 16


class Layout(NamedTuple):
    """The sizes that are built into a piece. The number of runs is not among them."""

    sources: int
    dim: int
    bees: int
    dtype: torch.dtype

    @classmethod
    def of(cls, options: SearchOptions) -> "Layout":
        return cls(options.sources, options.dim, options.bees, options.dtype)

    @property
    def lanes(self) -> int:
        return 1 if self.bees == 1 else vector_lanes()

    @property
    def padded_bees(self) -> int:
        """The length of an array with an entry for each bee, in whole vectors."""
        return 1 if self.bees == 1 else -(-self.bees // MOST_LANES) * MOST_LANES


class Scorer(NamedTuple):
    """The arguments of each kind of piece are given beside it."""

    # (run, bees): sets each bee's `score`, in the user's sign, or adds to its `excess`.
    score: list[Piece]
    # (run, count): the first `count` bees in `winners` have replaced their sources.
    keep: Piece | None = None
    # (run, first, count): computes the sums of these sources from scratch.
    renew: Piece | None = None
    # For each tensor of `State.sums`, its numbers for one source.
    sum_sizes: tuple[int, ...] = ()
    # For a user's function: the same called from Python, where its errors can be raised.
    in_python: Objective | None = None


@runtime_checkable
class Fusable(Protocol):
    def fuse(self, layout: Layout) -> Scorer | None:
        """None for an objective that has to be called from Python. It may raise `Untraceable`."""


class Step:
    """One run's arrays, as a piece sees them. Its first argument is the run."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.code = layout, Code()
        self.run = self.code.arguments[0]
        self.x = self.of_run("hive.x", layout.dtype, layout.sources * layout.dim)
        # The candidates. Lanes past the last bee hold harmless ones.
        self.source = self.of_run("source", torch.int64, layout.padded_bees)
        self.coordinate = self.of_run("coordinate", torch.int64, layout.padded_bees)
        self.value = self.of_run("value", layout.dtype, layout.padded_bees)
        self.score = self.code.state("score", layout.dtype)
        self.excess = self.code.state("excess", layout.dtype)
        self.noise = self.code.state("noise", torch.float64)

    def of_run(self, name: str, dtype: torch.dtype, size: int) -> Memory:
        """This run's part of a tensor that has `size` numbers for each run."""
        return self.code.state(name, dtype).from_(self.run * size)

    def candidate_at(self, bee: Value, j: Value) -> Value:
        """Coordinate j of a bee's candidate."""
        unchanged = self.x[self.source[bee] * self.layout.dim + j]
        return j.equals(self.coordinate[bee]).where(self.value[bee], unchanged)
