"""How the engine gets scores."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchabc.colony.candidates import Candidates, Replacements, candidate_points
from torchabc.colony.compiling import Compiler
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws

Terms = tuple[Tensor, ...]


class Stopped(NamedTuple):
    """The runs that have reached their target. Their scores are ignored."""

    mask: Tensor  # [runs, 1]
    best: Tensor  # [runs, 1, D]

    def stand_in(self, points: Tensor) -> Tensor:
        return torch.where(self.mask.unsqueeze(2), self.best, points)


class Objective(ABC):
    """Scores points in the user's own sign.

    It holds nothing that changes. A subclass that saves work by remembering something of each
    source gives that as `terms`, which the state then carries for it.
    """

    # Whether a cycle may be recorded once and replayed without running this Python code again.
    replayable = False
    # Whether each point needs a random number from its run's stream.
    noisy = False
    # Whether it gains from a move that changes only one coordinate.
    by_terms = False
    # Whether its scores come with a violation.
    has_limits = False
    # The objectives that it calls.
    inner: "tuple[Objective, ...]" = ()
    # If `score_points` may be all torch operations: the users' functions and data that it runs.
    torch_code: tuple[Any, ...] | None = None
    # Tells one problem from another in a checkpoint, where that is possible.
    identity: str | None = None

    @abstractmethod
    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        """Score [runs, points, D]. It may overwrite them."""

    def score_candidates(
        self, x: Tensor, terms: Terms, candidates: Candidates, noise: Draws, stopped: Stopped | None
    ) -> tuple[Scores, Any]:
        """The scores, and the changes that `keep` is to make for the candidates that win."""
        return self.score_points(candidate_points(x, candidates), noise, stopped), None

    def compiled(self, compiler: Compiler) -> Self:
        """A copy whose costly parts go through `compiler`. It will only see steps of one size."""
        return self

    def of_first_run(self) -> "Objective":
        """For a batch of only the first run, where each run has its own data."""
        return self

    def terms_of(self, x: Tensor) -> Terms:
        """What to remember of the sources `x`."""
        return ()

    def keep(self, terms: Terms, replacements: Replacements, changes: Any) -> None:  # noqa: B027
        """Some of the last candidates have replaced their sources."""

    def redraw(self, terms: Terms, x: Tensor, source: Tensor) -> None:  # noqa: B027
        """A scout may have changed `source` [runs, 1]."""
