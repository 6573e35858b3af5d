"""What the engine needs from a kind of variant: one that moves a coordinate, or whole vectors."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.colony.compiling import Compiler, uncompiled
from torchabc.colony.evaluator import Evaluator
from torchabc.colony.objective import Stopped
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.state import Population, State
from torchabc.colony.streams import Draws

# Added to the number of the present cycle. A recorded cycle keeps its number on the device.
Later = int | Tensor


class Trial(NamedTuple):
    """What the engine must remember of a step between `ask` and `tell`."""

    candidates: Any  # in the form that their `Cycle` gives; None for the first population
    changes: Any = None  # to the objective's terms


class Cycle(ABC):
    """The steps after the first population. Only `settle` may change the state's tensors."""

    def __init__(self, options: SearchOptions, compiler: Compiler) -> None:
        self._options, self._compiler = options, compiler
        # This skips autograd's bookkeeping, some 7% of a small eager step. Users' functions stay
        # outside it, so that they can still take gradients.
        self._unrecorded = (
            torch.inference_mode if compiler is uncompiled else contextlib.nullcontext
        )

    @abstractmethod
    def begin(self, population: Population, evaluator: Evaluator) -> Population:
        """The first population, with all else that the steps keep in it."""

    @abstractmethod
    def propose(self, state: State, later: Later) -> Any:
        """The next step's candidates."""

    @abstractmethod
    def points(self, state: State, candidates: Any) -> Tensor:
        """The candidates as a new tensor [runs, points, D]."""

    def score(
        self,
        evaluator: Evaluator,
        state: State,
        candidates: Any,
        noise: Draws,
        stopped: Stopped | None,
    ) -> tuple[Scores, Any]:
        """The scores, and the changes of a `Trial`."""
        return evaluator.score_points(self.points(state, candidates), noise, stopped), None

    def is_closing_in(self, population: Population) -> Tensor | bool:
        """The runs [runs, 1] that make progress which their best point does not show yet."""
        return False

    @abstractmethod
    def settle(
        self, state: State, trial: Trial, scores: Scores, evaluator: Evaluator, later: Later
    ) -> Population:
        """The population after this step, ready for the next. Lower scores are better."""
