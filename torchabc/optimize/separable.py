"""Functions made of per-coordinate terms, of which a move changes only one or two."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchabc.checks import check_callable, check_number, check_whole
from torchabc.colony.formula import Formula, add_up
from torchabc.colony.objective import Objective, Terms
from torchabc.optimize.bounds import read_bounds
from torchabc.optimize.incremental import Incremental
from torchabc.optimize.problem import Problem


class Separable(Problem):
    """A function declared as per-coordinate terms, which is then evaluated incrementally.

    Args:
        terms: `terms(x, j)` gives, element by element, the term of the value `x` at coordinate
            `j`, or a tuple of such terms. With `width=2` it is `terms(x, x_next, j)`, and so on.
        bounds: As for `minimize`.
        combine: Turns the terms, each [..., D - width + 1], into values [...]. It sums by default.
        width: How many neighbouring coordinates a term reads.
        name: The label in logs and reports.
        optimum: The best value, if it is known.
    """

    def __init__(
        self,
        terms: Callable[..., Tensor | Terms],
        bounds: Any,
        *,
        combine: Callable[..., Tensor] = add_up,
        width: int = 1,
        name: str = "separable",
        optimum: float | None = None,
    ) -> None:
        check_callable("terms", terms)
        check_callable("combine", combine)
        self.bounds = read_bounds(bounds)
        self.name = name
        self.optimum = None if optimum is None else check_number("optimum", optimum)
        self.formula = Formula(terms, combine, check_whole("width", width, 1, len(self.bounds)))

    def __call__(self, x: Tensor) -> Tensor:
        return self.formula.total(self.formula.all_terms(self._points(x)))

    def make_objective(self, device: torch.device, dtype: torch.dtype) -> Objective:
        return Incremental(self.formula, pure=False)
