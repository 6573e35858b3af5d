"""What a variant's move may look at and draw."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchabc.colony.candidates import read_coordinate
from torchabc.colony.hive import MAX_STRATEGIES, Hive, take_rows
from torchabc.colony.ranking import Scores, best_first, best_index
from torchabc.colony.reductions import ordered_sum


class Bees:
    """The bees of one step, in all runs. Tensors are [runs, bees] unless stated.

    Attributes:
        source: i, the source that each bee works on.
        coordinate: j, the coordinate that it changes.
        best: g, the population's best source, [runs, 1].
        sources: SN, the number of sources.
    """

    def __init__(
        self,
        hive: Hive,
        source: Tensor,
        coordinate: Tensor,
        draws: Iterator[Tensor],
        onlooker: bool = False,
        progress: Tensor | None = None,
    ) -> None:
        self.source = source
        self.coordinate = coordinate
        self.best = hive.leader
        _, self.sources, self._dim = hive.x.shape
        self._flat_x = hive.x.flatten(1)
        self._hive = hive
        self._draws = draws
        self._onlooker, self._progress = onlooker, progress
        self._own: Tensor | None = None
        self._ranking: tuple[Tensor, Tensor] | None = None
        # For the engine: what `choose` was given, and what the move turned out to need.
        self.chosen_strategy: Tensor | None = None
        self.sources_needed = 1
        self.most_moves, self.reads_strategies = 0, False
        self.reads_phase = self.reads_progress = self.reads_ranks = False

    @property
    def onlooker(self) -> bool:
        """Whether this is the onlookers' phase."""
        self.reads_phase = True
        return self._onlooker

    @property
    def progress(self) -> Tensor:
        """The share of the budget that was spent when this step began, [runs, 1]."""
        self.reads_progress = True
        assert self._progress is not None
        return self._progress

    def x(self, source: Tensor) -> Tensor:
        """Coordinate j of the given sources."""
        return read_coordinate(self._flat_x, self._dim, source, self.coordinate)

    @property
    def own(self) -> Tensor:
        """Coordinate j of source i."""
        if self._own is None:  # by hand: torch.compile cannot follow `cached_property`
            self._own = self.x(self.source)
        return self._own

    def mean(self) -> Tensor:
        """Coordinate j of the mean of all sources."""
        return (ordered_sum(self._hive.x, 1) / self.sources).gather(1, self.coordinate)

    def ranked(self, place: Tensor | int) -> Tensor:
        """The source at this place, with 0 the best. Ties go by index."""
        if not isinstance(place, Tensor):
            self.sources_needed = max(self.sources_needed, place + 1, -place)
            place = torch.full_like(self.source, place % self.sources)
        return self._ranks()[0].gather(1, place + torch.zeros_like(self.source))

    @property
    def rank(self) -> Tensor:
        """The place of source i."""
        return self._ranks()[1].gather(1, self.source)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        """A new random number for each bee, from its run's own stream."""
        number = (next(self._draws) * float(high - low)).add_(float(low))
        return number if number.dtype == self._hive.x.dtype else number.to(self._hive.x.dtype)

    def normal(self) -> Tensor:
        """A standard normal number for each bee, by Box and Muller's method."""
        radius = (-2 * (1 - next(self._draws)).log()).sqrt()
        angle = 2 * math.pi * next(self._draws)
        return (radius * angle.cos()).to(self._hive.x.dtype)

    def integer(self, count: int) -> Tensor:
        """A new random whole number from 0 to `count` - 1."""
        return (next(self._draws) * float(count)).long()

    def partners(self, count: int) -> list[Tensor]:
        """Random sources that differ from i and from each other."""
        chosen: list[Tensor] = []
        while len(chosen) < count:
            taken = [self.source, *chosen]
            chosen.append(self._skip(self.integer(self.sources - len(taken)), taken))
        return chosen

    def other_than(self, *excluded: Tensor) -> Tensor:
        """A random source that is none of the given ones, which may coincide."""
        taken = [excluded[0]]
        remaining: Tensor | float = self.sources - 1.0
        for source in excluded[1:]:
            for earlier in taken:
                source = torch.where(source == earlier, self.sources, source)
            remaining = remaining - (source < self.sources).double()
            taken.append(source)
        return self._skip((next(self._draws) * remaining).long(), taken)

    def choose(self, strategy: Tensor, moves: Sequence[Tensor]) -> Tensor:
        """`moves[strategy]` for each bee. The engine counts each strategy's uses and successes."""
        self.most_moves = max(self.most_moves, len(moves))
        # More moves than the tally has room for are counted as one.
        self.chosen_strategy = strategy if len(moves) <= MAX_STRATEGIES else None
        chosen = moves[0]
        for number, move in enumerate(moves[1:], start=1):
            chosen = torch.where(strategy == number, move, chosen)
        return chosen

    @property
    def failures(self) -> Tensor:
        """Source i's failures in a row."""
        return self._hive.failures.gather(1, self.source)

    @property
    def total_failures(self) -> Tensor:
        """Source i's failures since it was drawn."""
        return self._hive.total_failures.gather(1, self.source)

    @property
    def last_strategy(self) -> Tensor:
        """The strategy of the last employed bee at source i."""
        self.reads_strategies = True
        return self._hive.last_strategy.gather(1, self.source)

    def successes(self, strategy: int) -> Tensor:
        """How many candidates of a strategy have improved their source so far, [runs, 1]."""
        if not 0 <= strategy < MAX_STRATEGIES:
            raise ValueError(f"successes takes 0 to {MAX_STRATEGIES - 1}, not {strategy}")
        self.reads_strategies = True
        return self._hive.tally[:, 2 * strategy + 1, None]

    def distances(self) -> Tensor:
        """The Euclidean distance from source i to every source, [runs, bees, sources]."""
        x = self._hive.x
        own = take_rows(x, self.source)
        # The shortcut by matrix product cancels badly, and its bits depend on the batch.
        return torch.cdist(own, x, compute_mode="donot_use_mm_for_euclid_dist")

    def best_among(self, allowed: Tensor) -> Tensor:
        """The best of the sources marked in `allowed` [runs, bees, sources]."""
        value, violation = self._hive.scores
        scores = Scores(value.unsqueeze(1), None if violation is None else violation.unsqueeze(1))
        found = best_index(scores.where(allowed))
        # Where every allowed source is NaN, the search above may end on any source.
        return torch.where(allowed.gather(2, found).squeeze(2), found.squeeze(2), self.source)

    def _ranks(self) -> tuple[Tensor, Tensor]:
        """The source at each place, and the place of each source."""
        self.reads_ranks = True
        if self._ranking is None:
            order = best_first(self._hive.scores)
            places = torch.arange(self.sources, device=order.device).expand_as(order)
            self._ranking = order, order.scatter(1, order, places)
        return self._ranking

    def _skip(self, rank: Tensor, taken: list[Tensor]) -> Tensor:
        """The source with this rank among those not taken: a draw without retries."""
        self.sources_needed = max(self.sources_needed, len(taken) + 1)
        ascending: list[Tensor] = []
        for source in taken:
            for place, earlier in enumerate(ascending):
                ascending[place], source = earlier.minimum(source), earlier.maximum(source)
            ascending.append(source)
        for source in ascending:
            rank = rank + (rank >= source)
        return rank
