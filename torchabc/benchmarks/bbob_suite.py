"""The 24 noiseless BBOB functions, through the optional package `ioh`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.checks import optional_package
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.optimize.bounds import read_bounds
from torchabc.optimize.problem import Problem

GROUPS = {
    "Separable": range(1, 6),
    "Moderate conditioning": range(6, 10),
    "High conditioning": range(10, 15),
    "Multimodal, with a trend": range(15, 20),
    "Multimodal, without a trend": range(20, 25),
}
NUMBERS = range(1, 25)
EVALS_PER_DIMENSION = 10_000
TARGETS = np.logspace(2, -8, 51)


class Bbob(Problem):
    """Row k is instance k + 1. Each has its own optimum, so the value is the error from that."""

    optimum = 0.0

    def __init__(self, number: int, dim: int, first_run: int = 0) -> None:
        _ioh()
        self.number, self.name, self._first_run = number, f"f{number}", first_run
        self.bounds = read_bounds([(-5, 5)] * dim)

    def __call__(self, x: Tensor) -> Tensor:
        x = self._points(x)
        if x.ndim != 3:
            raise ValueError(f"{self.name} takes points [runs, points, D], not {list(x.shape)}")
        return self.make_objective(x.device, x.dtype).score_points(x).value

    def from_run(self, first: int) -> "Bbob":
        return Bbob(self.number, len(self.bounds), first)

    def identity(self) -> str:
        return f"BBOB {self.name}"

    def make_objective(self, device: torch.device, dtype: torch.dtype) -> Objective:
        return _Instances(self.number, self._first_run + 1)


class _Instances(Objective):
    def __init__(self, number: int, first: int) -> None:
        self._number, self._first, self._instances = number, first, list[Any]()

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        runs, count, dim = points.shape
        for run in range(len(self._instances), runs):
            self._instances.append(_ioh().get_problem(self._number, self._first + run, dim))
        errors, rows = np.zeros((runs, count)), points.double().cpu().numpy()
        for run in range(runs) if stopped is None else (~stopped.mask).nonzero()[:, 0].tolist():
            instance = self._instances[run]
            errors[run] = np.subtract(instance(rows[run].tolist()), instance.optimum.y)
        return Scores(torch.from_numpy(errors).to(points))


def target_shares(errors: np.ndarray) -> np.ndarray:
    """For each error, the share of the 51 targets that it has hit."""
    return (errors[..., None] <= TARGETS).mean(-1)


def _ioh() -> Any:
    return optional_package("ioh", "the BBOB suite", "bbob")
