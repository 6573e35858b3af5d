"""What a `VectorVariant` may look at and draw."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony import steps
from torchabc.colony.bees import Bees
from torchabc.colony.candidates import candidate_points
from torchabc.colony.hive import Hive, take_rows
from torchabc.colony.ranking import Scores, ranks
from torchabc.colony.space import Space
from torchabc.colony.streams import as_uniform
from torchabc.colony.variant import Variant

NORMAL_GRID = 2.0**-10
_NORMAL_LEVELS = 2**16


@functools.cache
def _normal_levels() -> Tensor:
    quantiles = torch.arange(_NORMAL_LEVELS, dtype=torch.float64, device="cpu").add_(0.5)
    return (torch.special.ndtri(quantiles / _NORMAL_LEVELS) / NORMAL_GRID).round() * NORMAL_GRID


class Constants(NamedTuple):
    """The tensors that stay the same throughout a search."""

    space: Space
    movable: Space  # of the free variables alone
    limit: Tensor
    normal_levels: Tensor

    @classmethod
    def of(cls, space: Space, limit: int) -> "Constants":
        device, free = space.low.device, space.free
        edges = (e if e is None or free is None else e[free] for e in space[:3])
        movable = Space(*edges)  # type: ignore[arg-type]
        return cls(space, movable, torch.tensor(limit, device=device), _normal_levels().to(device))


class Moment(NamedTuple):
    """What a hook is given anew at each step."""

    words: Tensor | None  # random ones; None while the engine tries the hooks, to count them
    cycles_left: Tensor
    progress: Tensor | None  # if the variant's `move` reads it


class Swarm:
    """The colony at one step, in all runs. Fixed variables are left out, so D counts the others.

    Attributes:
        x: The sources, [runs, sources, D]. Do not change it, or any other of these, in place.
        scores: Their `value` and `violation`, each [runs, sources]. Lower is better, also when
            maximising; NaN is inf, and `violation` is None without constraints.
        best, best_scores: The best point so far, [runs, 1, D], and its scores, [runs, 1].
        failures: Each source's failures in a row, [runs, sources].
        low, high: The bounds, [D].
        whole: The mask [D] of whole-number variables, or None.
        sources, dim: SN and D.
        step: Which of the cycle's `phases` this is, from 0.
        cycles_left: In the budget, as a tensor without dimensions.
    """

    def __init__(
        self,
        hive: Hive,
        constants: Constants,
        moment: Moment,
        step: int,
        onlooker: bool,
        move_draws: int,
    ) -> None:
        self._hive, self._constants, self._move_draws = hive, constants, move_draws
        self._words, self._progress, self._onlooker = moment.words, moment.progress, onlooker
        self.x, self.best = self.free_part(hive.x), self.free_part(hive.best.x)
        self.scores, self.best_scores, self.failures = hive.scores, hive.best.scores, hive.failures
        self.low, self.high, self.whole, _ = constants.movable
        _, self.sources, self.dim = self.x.shape
        self.step, self.cycles_left = step, moment.cycles_left
        self.words_drawn = 0

    def uniform(self, *shape: int) -> Tensor:
        """New float64 numbers in [0, 1), [runs, *shape], from each run's own stream."""
        return as_uniform(self._draw(math.prod(shape))).view(-1, *shape)

    def integer(self, count: int, *shape: int) -> Tensor:
        """New whole numbers from 0 to `count` - 1, [runs, *shape]."""
        return (self.uniform(*shape) * float(count)).long()

    def normal(self, *shape: int) -> Tensor:
        """New standard normal numbers, [runs, *shape]. They are multiples of 1/1024 within ±4.4."""
        count = math.prod(shape)
        halves = self._draw((count + 1) // 2).view(torch.int16)[:, :count]
        level = halves.int().bitwise_and_(_NORMAL_LEVELS - 1).reshape(-1)
        return self._constants.normal_levels.index_select(0, level).view(-1, *shape)

    def partners(self, count: int) -> list[Tensor]:
        """For each source, random ones that differ from it and from each other."""
        if self.sources <= count:
            raise ValueError(f"sources must be at least {count + 1}, not {self.sources}")
        draws = iter(self.uniform(count, self.sources).unbind(1))
        everyone = self._everyone()
        return Bees(self._hive, everyone, torch.zeros_like(everyone), draws).partners(count)

    def take(self, source: Tensor) -> Tensor:
        """The sources with the indices [runs, n], as [runs, n, D]."""
        return take_rows(self.x, source)

    def rank(self, scores: Scores | None = None) -> Tensor:
        """For each source, or for each of `scores` [runs, n], how many of the others are better."""
        return ranks(self.scores if scores is None else scores)

    def onlookers(self) -> Tensor:
        """A source for each onlooker, drawn by fitness as in the paper, [runs, sources]."""
        return steps.place_evenly(self.scores, self.uniform(1))

    def exhausted(self) -> Tensor:
        """A mask [runs, sources] of each run's most failing source, if it is past `limit`."""
        worst = self.failures.argmax(1, keepdim=True)
        return (self._everyone() == worst) & (self.failures > self._constants.limit)

    def moved_in_one_coordinate(self, variant: Variant) -> Tensor:
        """Each source with a random coordinate changed by `variant.move`, [runs, sources, D]."""
        hive, draws = self._hive, self.uniform(self._move_draws, self.sources).unbind(1)
        given = hive, self._everyone(), draws, self._constants.space, self._progress
        moved = steps.propose(*given, variant=variant, onlooker=self._onlooker, redirect=False)
        return self.free_part(candidate_points(hive.x, moved))

    def free_part(self, points: Tensor) -> Tensor:
        free = self._constants.space.free
        return points if free is None else points.index_select(2, free)

    def _everyone(self) -> Tensor:
        return torch.arange(self.sources, device=self.x.device).expand_as(self.failures)

    def _draw(self, count: int) -> Tensor:
        first, self.words_drawn = self.words_drawn, self.words_drawn + count
        if self._words is None:
            return self.failures.new_zeros(self.x.shape[0], count, dtype=torch.int32)
        if self.words_drawn > self._words.shape[1]:
            raise ValueError("an algorithm must draw as many random numbers in every cycle")
        return self._words[:, first : self.words_drawn]
