"""A benchmark function at one size, with its shift and rotation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchabc.benchmarks.functions import FUNCTIONS
from torchabc.benchmarks.rotated import Rotated, random_rotation, shifted_optimum
from torchabc.colony.formula import Incremental, Terms
from torchabc.colony.objective import Objective
from torchabc.colony.streams import Draws
from torchabc.optimize.bounds import read_bounds
from torchabc.optimize.problem import Problem


class Benchmark(Problem):
    """Callable on [..., D]. `optimum` is None where the bounds leave the least value unknown."""

    suits_msabc = True

    def __init__(
        self, name: str, dim: int, shift: bool, rotate: bool, box: Sequence[float] | None
    ) -> None:
        function = FUNCTIONS[name]
        low, high = (function.low, function.high) if box is None else box
        self.name = name
        self.bounds = read_bounds([(low, high)] * dim)
        self.as_in_paper = (low, high, shift, rotate) == (function.low, function.high, False, False)
        self._shift, self.rotated = shift, rotate
        self._noisy = function.noisy
        self._formula = function.formula
        self._layers = random_rotation(name, dim) if rotate else ()
        self._origin: Tensor | None = None
        if shift or rotate:
            formula = function.fenced or function.formula
            if function.best_x:
                formula = formula._replace(terms=_AroundOptimum(formula.terms, function.best_x))
            self._formula = formula
            self._origin = torch.full_like(self.bounds[:, 0], function.best_x)
        if shift:
            self._origin = shifted_optimum(name, dim, low, high)
        inside = shift or low <= function.best_x <= high
        unfenced = function.fenced is not None and self._origin is None
        undercut = unfenced and (low < function.low or high > function.high)
        self.optimum = function.best_term * dim if inside and not undercut else None

    def __call__(self, x: Tensor) -> Tensor:
        x = self._points(x)
        noise: Draws = ()
        if self._noisy:  # outside a run there is no stream, and the global generator is not ours
            generator = torch.Generator(x.device)
            generator.seed()
            noise = (x.new_empty(x.shape[:-1]).uniform_(generator=generator),)
        objective = self.make_objective(x.device, x.dtype)
        return objective.score_points(x, noise).value

    def __repr__(self) -> str:
        return f"<benchmark {self.identity()}, D = {len(self.bounds)}>"

    def identity(self) -> str:
        return self.name + " shifted" * self._shift + " rotated" * self.rotated

    def make_objective(self, device: torch.device, dtype: torch.dtype) -> Objective:
        origin = None if self._origin is None else self._origin.to(device, dtype)
        if origin is None or not self._layers:
            return Incremental(self._formula, True, origin, self._noisy)
        layers = [layer.to(device, dtype) for layer in self._layers]
        return Rotated(self._formula, origin, layers, self._noisy)


@dataclass(frozen=True)
class _AroundOptimum:
    """The terms, with their optimum moved to zero."""

    terms: Callable[..., Tensor | Terms]
    best_x: float

    def __call__(self, *arguments: Tensor) -> Tensor | Terms:
        *window, j = arguments
        return self.terms(*(x + self.best_x for x in window), j)
