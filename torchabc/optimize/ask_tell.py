"""A colony whose points are evaluated elsewhere."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchabc.checks import check_path
from torchabc.colony.engine import Trial
from torchabc.colony.ranking import Scores
from torchabc.colony.variant import Variant
from torchabc.optimize.arguments import DTYPES, check_options
from torchabc.optimize.checkpoint import read_checkpoint, restore, save_checkpoint
from torchabc.optimize.result import Result
from torchabc.optimize.returned import ValueReader, ViolationReader
from torchabc.optimize.search import Search

Method = TypeVar("Method", bound=Callable[..., Any])


def _with_plain_tensors(method: Method) -> Method:
    """A tensor that is made in inference mode could not be changed outside it later."""
    return torch.inference_mode(False)(torch.no_grad()(method))


class Colony:
    """Ask for points, evaluate them anywhere, and tell their values.

    It takes `minimize`'s search arguments: `algorithm`, `runs`, `seed`, `seeds`, `sources`,
    `limit`, `max_evals`, `target`, `x0`, `integrality`, `accept_ties`, `update`, `device`, `dtype`
    and `compile`; and `maximize=True`.
    """

    @_with_plain_tensors
    def __init__(self, bounds: Any, **arguments: Any) -> None:
        self._search = Search(check_options(None, bounds, **arguments))
        self._asked: tuple[Tensor, Trial] | None = None
        self._read_values, self._read_violation = (
            ValueReader("tell"),
            ViolationReader("constraints"),
        )

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or every run has reached the target."""
        return self._search.engine.done(self._search.state)

    @_with_plain_tensors
    def ask(self) -> Tensor:
        """The next points [runs, points, D]; the same ones until `tell` has been called."""
        if self.done:
            raise RuntimeError("ask was called on a colony that is done; read its result()")
        self._asked = self._asked or self._search.engine.ask(self._search.state)
        return self._asked[0].clone()

    @_with_plain_tensors
    def tell(self, values: Any, constraints: Any = None) -> None:
        """Give the values [runs, points] of the last `ask`, and constraints [runs, points, C]."""
        if self._asked is None:
            raise RuntimeError("tell needs an ask before it, and may follow it only once")
        state, (points, trial) = self._search.state, self._asked
        if state.evals and (state.hive.scores.violation is None) != (constraints is None):
            raise ValueError("constraints must be given to every tell, or to none")
        violation = None if constraints is None else self._read_violation(constraints, points)
        scores = Scores(self._read_values(values, points), violation)
        self._search.engine.tell(state, trial, scores)
        self._asked = None

    def result(self) -> Result:
        """The result so far."""
        return self._search.result()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint atomically. Between `ask` and `tell` it keeps the open points."""
        file = check_path("path", path, folder=False)
        save_checkpoint(file, self._search, asked=self._asked is not None)

    @classmethod
    @_with_plain_tensors
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        device: str | torch.device | None = None,
        algorithm: Variant | None = None,
    ) -> Self:
        """Open a checkpoint on any device. Loading runs no code, so pass your own variant again."""
        saved = read_checkpoint(Path(path))
        arguments = dict(saved.header["settings"])
        if algorithm is None and not saved.header["built_in_algorithm"]:
            raise ValueError(f"checkpoint {path} needs algorithm=, for {arguments['algorithm']}")
        arguments |= {name: saved.tensors.get(name) for name in ("bounds", "integrality", "x0")}
        arguments["algorithm"] = algorithm or arguments["algorithm"]
        arguments["dtype"] = DTYPES[arguments["dtype"]]
        colony = cls(**arguments, device=device, compile=saved.header["compile"])
        restore(colony._search, saved, Path(path))
        if saved.header["asked"]:
            colony.ask()
        return colony
