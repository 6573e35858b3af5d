"""All that is traced for one search, and the tensors that its pieces read."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.history import History
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.streams import stream_keys
from torchabc.colony.variant import redirects
from torchabc.fused.code import Piece
from torchabc.fused.moves import proposing
from torchabc.fused.step import Fusable, Layout, Scorer

NEVER = 2**63 - 1  # as a count of evaluations


class Program(NamedTuple):
    """A scorer is None where there is no such part, or where it has to be called from Python."""

    layout: Layout
    propose_employed: Piece
    propose_onlooker: Piece
    objective: Scorer | None
    constraints: Scorer | None
    has_whole_functions: bool = False

    @property
    def scorers(self) -> tuple[Scorer | None, Scorer | None]:
        return self.objective, self.constraints

    @property
    def pieces(self) -> list[Piece]:
        inside = self.inside
        return [
            self.propose_employed,
            self.propose_onlooker,
            *inside.score,
            *inside.keep,
            *inside.renew,
        ]

    @property
    def inside(self) -> Scorer:
        """The pieces and the sums of both scorers."""
        first, second = (scorer or Scorer() for scorer in self.scorers)
        pieces = first.score + second.score, first.keep + second.keep, first.renew + second.renew
        return Scorer(*pieces, first.sums + second.sums)


def trace_program(
    options: SearchOptions,
    layout: Layout,
    objective: Objective | None,
    constraints: Objective | None,
) -> Program:
    """It raises `Untraceable` for a move or a `Separable` that has no fused form."""
    scorers = [p.fuse(layout) if isinstance(p, Fusable) else None for p in (objective, constraints)]
    employed = onlooker = proposing(options, layout, redirect=False)
    if redirects(options.variant):
        onlooker = proposing(options, layout, redirect=True)
    return Program(layout, employed, onlooker, scorers[0], scorers[1])


def fixed_tensors(options: SearchOptions, noisy: bool) -> dict[str, Tensor]:
    """The bounds and the keys of the random streams, under the names that both back ends use."""
    space = options.space
    box = space._asdict() | {"whole": None if space.whole is None else space.whole.long()}
    streams = {"move": "moves", "onlooker": "onlookers", "scout": "scouts"}
    streams |= {"noise": "noise"} if noisy else {}
    return {name: tensor.contiguous() for name, tensor in box.items() if tensor is not None} | {
        f"{name}_keys": stream_keys(options.seeds, purpose, options.device)
        for name, purpose in streams.items()
    }


def history_tensors(history: History) -> dict[str, Tensor]:
    return {
        "marks": torch.tensor([*history.marks, NEVER], device=history.value.device),
        "history_value": history.value,
        "history_violation": history.violation,
        "activity": history.activity,
    }
