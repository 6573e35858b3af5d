"""One run's colony, which works between its descents."""

import dataclasses

import numpy as np
import torch

from torchabc.colony.cycle import Trial
from torchabc.colony.engine import Engine
from torchabc.colony.evaluator import Evaluator
from torchabc.colony.hive import Best, changed
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores, reported
from torchabc.colony.space import Space
from torchabc.colony.state import new_state
from torchabc.colony.vector_variant import ONLOOKER, VectorVariant
from torchabc.optimize.auto.answers import Answers, Found


def options_of_one(options: SearchOptions, run: int) -> SearchOptions:
    """On the CPU, whatever the function's device, and with nothing but its budget to stop it."""
    return dataclasses.replace(
        options,
        space=Space(*(None if part is None else part.cpu() for part in options.space)),  # type: ignore[arg-type]
        seeds=options.seeds[run : run + 1],
        x0=None if options.x0 is None else options.x0[run : run + 1].cpu(),
        # Its own count goes in whole cycles, and must not reach this before the run's does.
        max_evals=options.max_evals + options.opening_evals + options.cycle_evals,
        target=None,
        patience=None,
        maximize=False,
        scale=None,
    )


class OwnColony:
    def __init__(self, options: SearchOptions) -> None:
        self.options, self.engine = options, Engine(options, Evaluator())
        self.state = new_state(options)
        self._trial: Trial | None = None

    @property
    def is_between_cycles(self) -> bool:
        spent = self.state.evals - self.options.opening_evals
        return spent > 0 and not spent % self.options.cycle_evals

    @property
    def is_dancing(self) -> bool:
        """In the step that is asked for."""
        variant, step = self.options.variant, self.options.position(self.state.evals).step
        assert isinstance(variant, VectorVariant)
        return step >= 0 and variant.phases[step % len(variant.phases)] == ONLOOKER

    @property
    def dances(self) -> int:
        """How many have ended."""
        return int(self.state.population.memory.restarts.made) if self.state.population else 0

    def catch_up(self, used: int, best: Found) -> None:
        """Between cycles: learn what the descents have spent, and what they have found."""
        state, cycle = self.state, self.options.cycle_evals
        state.evals += max(0, used - state.evals) // cycle * cycle
        assert state.population is not None
        scores = self._scores(
            np.array(best.key[1:]), np.array(best.key[:1]), state.hive.scores.violation is not None
        )
        hive = changed(state.hive, best=Best(self._tensor(np.array([best.x])), scores))
        state.population = state.population._replace(hive=hive)

    def ask(self) -> np.ndarray:
        points, self._trial = self.engine.ask(self.state)
        return points[0].double().numpy()

    def tell(self, answers: Answers) -> None:
        assert self._trial is not None
        value, violation = self._scores(*answers[1:3], bool(answers.margins.shape[1]))
        self.engine.tell(self.state, self._trial, Scores(reported(value), violation))

    def _scores(self, cost: np.ndarray, violation: np.ndarray, has_limits: bool) -> Scores:
        return Scores(self._tensor(cost), self._tensor(violation) if has_limits else None)

    def _tensor(self, numbers: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(numbers[None]).to(self.options.dtype)
