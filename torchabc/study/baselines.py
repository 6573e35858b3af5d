"""CMA-ES, L-SHADE and jSO from their libraries. A `population` of 0 is the library's own choice."""

import importlib.metadata
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from torchabc.checks import check_integer, check_number, optional_package

Function = Callable[[Any], Any]


class Usage(NamedTuple):
    """What a baseline's run really used."""

    library: str  # its name and version
    population: int  # of the first generation


@dataclass(frozen=True)
class _Baseline(ABC):
    population: int = 0
    package: ClassVar[str]

    def __post_init__(self) -> None:
        if self.population:
            check_integer("population", self.population, 4)
        self._library()

    def _library(self) -> Any:
        return optional_package(self.package, type(self).__name__.lower(), "baselines")

    def __call__(self, fun: Function, bounds: np.ndarray, max_evals: int, seed: int) -> Usage:
        free = np.flatnonzero(bounds[:, 0] < bounds[:, 1])
        left = max_evals
        population = 0

        def of_free(given: Any) -> Any:
            nonlocal left, population
            population = population or len(given)
            points = np.tile(bounds[:, 0], (len(given), 1))
            points[:, free] = np.asarray(given)[:, : len(free)]
            # The last generation is cut to the budget here, so that it is not taken for an overrun.
            values = fun(points[:left])
            left -= len(points)
            if left <= 0:
                raise StopIteration
            return values.tolist()

        # The libraries take no fixed variables, and need two free ones.
        box = np.array([*bounds[free], *[(0.0, 1.0)] * (2 - len(free))])
        try:
            self.search(of_free, box, max_evals, seed)
        except Exception:  # minionpy turns an exception into one of its own
            if left > 0:
                raise
        return Usage(f"{self.package} {importlib.metadata.version(self.package)}", population)

    @abstractmethod
    def search(self, fun: Function, box: np.ndarray, max_evals: int, seed: int) -> None:
        """`fun` takes and gives lists."""


@dataclass(frozen=True)
class CMAES(_Baseline):
    """pycma from random starts, with the population doubled at each (IPOP)."""

    sigma: float = 0.3  # the first step size, as a share of the box
    package = "cma"

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma, 1e-12, 1)
        super().__post_init__()

    def search(self, fun: Function, box: np.ndarray, max_evals: int, seed: int) -> None:
        generator, (low, high) = np.random.default_rng(seed), box.T
        # With a seed of its own, it would seed NumPy's global generator.
        options: dict[str, Any] = {"bounds": [low, high], "verbose": -9, "seed": np.nan}
        options["CMA_stds"] = high - low
        options["randn"] = lambda *shape: generator.standard_normal(shape)
        options |= {"popsize": self.population} if self.population else {}
        while True:
            start = generator.uniform(low, high)
            strategy = self._library().CMAEvolutionStrategy(start, self.sigma, options)
            _run_while_it_improves(strategy, fun)
            options["popsize"] = 2 * strategy.popsize


def _run_while_it_improves(strategy: Any, fun: Function) -> None:
    """Until pycma would stop and has ceased to improve. Its tolerances alone stop it near 1e-12."""
    patience = 10 + 30 * strategy.N / strategy.popsize  # generations, as in pycma's own tests
    best = math.inf
    idle = 0
    while idle < patience or not strategy.stop():
        points = strategy.ask()
        values = fun(points)
        strategy.tell(points, values)
        idle = 0 if min(values) < best else idle + 1
        best = min(best, *values)


@dataclass(frozen=True)
class LSHADE(_Baseline):
    package = "minionpy"
    optimiser: ClassVar[str] = "LSHADE"

    def search(self, fun: Function, box: np.ndarray, max_evals: int, seed: int) -> None:
        # Its tolerance would end a run that could still improve.
        options = {"population_size": int(self.population), "x_tol": -1.0}
        make = getattr(self._library(), self.optimiser)
        make(fun, list(map(tuple, box)), maxevals=max_evals, seed=seed, options=options).optimize()


@dataclass(frozen=True)
class JSO(LSHADE):
    optimiser = "jSO"


BASELINES = {kind.__name__.lower(): kind for kind in (CMAES, LSHADE, JSO)}
