"""How the engine gets scores."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.candidates import Candidates, Replacements, candidate_points
from torchabc.colony.compiling import Compiler
from torchabc.colony.ranking import Scores


class Stopped(NamedTuple):
    """The runs that have reached their target. Their scores are ignored."""

    mask: Tensor  # [runs, 1]
    best: Tensor  # [runs, 1, D]

    def stand_in(self, points: Tensor) -> Tensor:
        return torch.where(self.mask.unsqueeze(2), self.best, points)


class Objective(ABC):
    """Scores points in the user's own sign. The hooks let a subclass keep work between steps."""

    # Whether a cycle may be recorded once and replayed without running this Python code again.
    replayable = False
    # Random numbers that each point needs from its run's stream.
    noise_draws = 0
    # Tells one problem from another in a checkpoint, where that is possible.
    identity: str | None = None

    def __init__(self, compiler: Compiler) -> None:
        self._points = compiler.own(candidate_points)
        self.cache: tuple[Tensor, ...] = ()  # changes in place, and is saved with the colony
        self.stopped: Stopped | None = None

    @abstractmethod
    def score_points(self, points: Tensor, noise: Sequence[Tensor], regular: bool) -> Scores:
        """Score [runs, points, D]. Only a `regular` call has the shape that is compiled."""

    def score_candidates(
        self, x: Tensor, candidates: Candidates, noise: Sequence[Tensor], regular: bool
    ) -> Scores:
        points = (self._points if regular else candidate_points)(x, candidates)
        return self.score_points(points, noise, regular)

    def adopt(self, x: Tensor) -> None:  # noqa: B027
        """The search starts from the sources `x`."""

    def keep(self, replacements: Replacements, regular: bool) -> None:  # noqa: B027
        """Some of the last candidates have replaced their sources."""

    def redraw(self, x: Tensor, source: Tensor) -> None:  # noqa: B027
        """A scout may have changed `source` [runs, 1]."""
