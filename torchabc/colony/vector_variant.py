"""The base class of algorithms that move whole vectors, and that may learn as they go."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchabc.colony.bees import Bees
from torchabc.colony.ranking import Scores
from torchabc.colony.swarm import Swarm
from torchabc.colony.variant import Variant

EMPLOYED, ONLOOKER = "employed", "onlooker"


class Proposal(NamedTuple):
    """What `propose` returns if it has more to say than the points."""

    points: Tensor  # [runs, sources, D]
    strategy: Tensor | int = 0  # each point's index in `strategies`, for the logs
    notes: Any = ()  # tensors that `learn` gets back


class Outcome(NamedTuple):
    """How a step's points fared. All are [runs, sources] or [runs, sources, D]."""

    points: Tensor  # as they were evaluated: clipped, rounded, or drawn anew by a scout
    scores: Scores
    improved: Tensor  # on its source; for an onlooker, on the best so far
    strategy: Tensor
    notes: Any


@dataclasses.dataclass(frozen=True)
class VectorVariant(Variant):
    """A bee colony whose bees move whole vectors, and which has a memory.

    The memory is a tensor, or a tuple or named tuple of them, each with the runs as its first
    dimension. It keeps its shapes and dtypes, and is never changed in place. The engine saves it
    in checkpoints and replays it on a GPU. The hooks keep no other state, do not branch on tensors,
    and draw as many random numbers in every cycle.
    """

    gauges: ClassVar[tuple[str, ...]] = ()  # names in TensorBoard for what `read` gives

    @property
    def phases(self) -> tuple[str, ...]:
        """The steps of a cycle. In an "employed" one, point i replaces source i if it is better.

        In an "onlooker" one the sources stay, and the points count only toward the best so far.
        """
        return (EMPLOYED,)

    def start(self, swarm: Swarm) -> Any:
        """The memory, once the first population has been evaluated."""
        return ()

    @abstractmethod
    def propose(self, swarm: Swarm, memory: Any) -> Tensor | Proposal:
        """A point for each bee, [runs, sources, D]; the engine clips and rounds them."""

    def learn(self, swarm: Swarm, memory: Any, outcome: Outcome) -> Any:
        """The new memory. `swarm` is still as `propose` saw it."""
        return memory

    def abandon(self, swarm: Swarm, memory: Any) -> Tensor:
        """A mask [runs, sources] of the sources that scouts draw anew in this employed step."""
        return swarm.exhausted()

    def read(self, memory: Any) -> tuple[Tensor, ...]:
        """For each of `gauges` a number a run, of which TensorBoard shows the mean."""
        return ()

    def move(self, bees: Bees) -> Tensor:
        """The move of `swarm.moved_in_one_coordinate(self)`, for a variant that uses it."""
        return bees.own


def gauges_of(variant: Variant) -> tuple[str, ...]:
    return variant.gauges if isinstance(variant, VectorVariant) else ()
