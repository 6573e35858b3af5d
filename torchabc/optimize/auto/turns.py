"""Whose turn is next in a run of "auto", and where it starts.

Each side keeps the turn while it improves the best. Otherwise they share the evaluations, and the
descents get the less the more often they have lost, found no slope, or come back to the best.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchabc.colony.options import SearchOptions
from torchabc.optimize.auto.answers import WORST
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.descent import Start
from torchabc.optimize.auto.ledger import Ledger
from torchabc.optimize.auto.lines import Lines

# The descents' evaluations to one of the colony's: when they lead, when it does, and when they lead
# and the budget is too small for the colony to converge.
_LEADING, _TRAILING, _HURRIED = 1.0, 0.2, 3.0
# All in evaluations a variable.
_SMALL_BUDGET, _HEAD_START, _LAST_POLISH, _POLISH_AFTER = 200, 20, 30, 20
_OPENING_POINTS, _MOST_FLAT = 5, 20
# In bounds that seem too wide, this share of the starts lies up to so many decades nearer to 0.
_SHRUNK_SHARE, _DECADES = 0.7, 4


class Turns(NamedTuple):
    options: SearchOptions  # of the run's colony
    budget: int
    box: Box

    def opening(self, ledger: Ledger) -> np.ndarray:
        """In the middle half of the box, a start is on average nearer to any optimum."""
        if self.options.x0 is not None:
            return self.options.x0[0].double().numpy()
        return self._anywhere(self._generator(ledger), _OPENING_POINTS, span=0.5)

    def lines(self, ledger: Ledger) -> Lines:
        other, smooth = np.array(ledger.best.x), self.box.smooth
        other[smooth] = self._anywhere(self._generator(ledger), 1, span=0.8)[0, smooth]
        return Lines(ledger.best.x, other.tolist())

    def first_descent(self, ledger: Ledger) -> Start:
        is_guess = self.options.x0 is not None and self.box.seems_wide(np.array(ledger.best.x))
        return Start([ledger.best.x], WORST, relative=is_guess, tests_noise=True)

    def polish(self, ledger: Ledger) -> Start | None:
        """From the colony's best, once that has stood for a while or the budget runs out."""
        if ledger.is_polished or not ledger.colony_leads or ledger.flat > 2:
            return None
        dim, left = len(self.box.smooth), self.budget - ledger.used - self.options.cycle_evals
        is_due = ledger.colony_idle >= _POLISH_AFTER * dim * 2**ledger.vain
        if not (is_due or left <= min(_LAST_POLISH * dim, self.budget / 5)):
            return None
        return Start([ledger.best.x], ledger.best.key, self.box.seems_wide(np.array(ledger.best.x)))

    def fresh_descent(self, ledger: Ledger) -> Start | None:
        """From the best of some new points, if it is the descents' turn."""
        dim = len(self.box.smooth)
        share = _HURRIED if self.budget < _SMALL_BUDGET * dim else _LEADING
        share = _TRAILING if ledger.colony_leads else share / (1 + ledger.returns)
        allowed = share * (ledger.colony_idle + _HEAD_START * dim) / 4 ** max(0, ledger.flat - 1)
        if ledger.local_idle >= allowed or ledger.flat >= _MOST_FLAT:
            return None
        generator = self._generator(ledger)
        points = self._anywhere(generator, 10 + dim, span=0.8)
        seems_wide = ledger.met_plateau or self.box.seems_wide(np.array(ledger.best.x))
        if shrunk := seems_wide and generator.random() < _SHRUNK_SHARE:
            smooth = self.box.smooth
            points[:, smooth] *= 10 ** (-_DECADES * generator.random((len(points), dim)))
        return Start(self.box.confined(points).tolist(), ledger.best.key, relative=shrunk)

    def _generator(self, ledger: Ledger) -> np.random.Generator:
        return np.random.default_rng([ledger.used, *self.options.seeds])

    def _anywhere(self, generator: np.random.Generator, count: int, span: float) -> np.ndarray:
        """Within this share of the box. A whole number may be any, since it will not move."""
        unit, smooth = generator.random((count, self.options.dim)), self.box.smooth
        unit[:, smooth] = 0.5 + span * (unit[:, smooth] - 0.5)
        return self.options.space.spread(torch.from_numpy(unit)).double().numpy()
