"""What one run of "auto" has learnt about its problem, and whether it can stop."""

from dataclasses import dataclass, field

import numpy as np

from torchabc.optimize.auto import descent
from torchabc.optimize.auto.answers import NOTHING, WORST, Answers, Found, differ
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.descent import Start
from torchabc.optimize.auto.lines import Lines

# Whose turn it is.
OPENING, LINES, DESCENT, COLONY = "opening", "lines", "descent", "waggle"
# Two results are the same if their values differ by less than this share, or their points do.
_SAME_VALUE, _SAME_POINT = 1e-6, 1e-4
_SAME_PLACE = 1e-2  # of each variable's magnitude
_SAME_VALLEY = 0.05  # of the box, or of the magnitudes if that seems wide
# A run stops once no other best has come for so many evaluations a variable, over finds ** 1.5.
_WAIT, _LEAST_WAIT = 2000, 100


@dataclass
class Ledger:
    """A checkpoint holds it as it is, so a new field needs a default."""

    used: int = 0
    turn: str = OPENING
    # What each local method was last given.
    lines: Lines | None = None
    start: Start | None = None
    polishing: bool = False  # whether that descent starts from the best point
    best: Found = NOTHING
    best_before: Found = NOTHING  # when the present descent began
    best_of_descent: Found = NOTHING
    best_of_dance: Found = NOTHING
    colony_leads: bool = False
    # The evaluations that each side has spent since it improved the best, or lost the lead.
    local_idle: int = 0
    colony_idle: int = 0
    last_gain: int = 0
    last_news: int = 0  # when the best last became another one, and not just a more exact one

    descents: int = 0
    dances: int = 0
    is_noisy: bool = False
    met_plateau: bool = False
    is_polished: bool = False  # whether a descent has had the best point
    # Descents in a row that found no slope, that polished in vain, and that ended near the best.
    flat: int = 0
    vain: int = 0
    returns: int = 0
    # Descents and dances that ended at the best point, and at its value elsewhere.
    finds: int = 0
    echoes: int = 0

    # For the history: at which evaluation the best got which key, and whose turn began.
    gains: list[tuple[int, float, float]] = field(default_factory=list)
    turns: list[tuple[int, str]] = field(default_factory=list)

    def note(self, answers: Answers, box: Box) -> None:
        before, by_colony = self.best, self.turn == COLONY
        for place, key in enumerate(answers.keys()):
            if key < self.best.key or not self.gains:
                self.best = Found(key, answers.x[place].tolist())
                self.gains.append((self.used + place + 1, *key))
        self.used += len(answers.x)
        self.colony_idle += len(answers.x) * by_colony
        self.local_idle += len(answers.x) * (not by_colony)
        if self.best is before:
            return
        self.last_gain = self.used
        if differ(before.key, self.best.key, box.blur):
            self.colony_idle *= not (by_colony or self.colony_leads)
            self.local_idle *= by_colony and self.colony_leads
            self.colony_leads, self.is_polished = by_colony, False
        if not self._is_best(before, box):
            self.finds, self.echoes, self.last_news = 0, 0, self.used

    def end_descent(self, ending: str, box: Box) -> None:
        found, has_moved = self.best_of_descent, ending not in (descent.FLAT, descent.NOISY)
        self.is_noisy |= ending == descent.NOISY
        self.met_plateau |= ending == descent.FLAT
        self.flat = (self.flat + 1) * (not has_moved)
        self.is_polished |= self.polishing or found.key <= self.best.key
        if self.polishing:
            self.vain = (self.vain + 1) * (not differ(found.key, self.best_before.key, _SAME_VALUE))
        elif has_moved:
            self._count(found, box)
            before = np.array(self.best_before.x)
            size = box.magnitudes(before) if box.seems_wide(before) else box.width[box.smooth]
            gaps = (found.x - before)[box.smooth] / size
            is_back = self.descents > 1 and float(np.mean(gaps * gaps)) < _SAME_VALLEY**2
            self.returns = self.returns + 1 if is_back else max(0, self.returns - 1)

    def end_dance(self, box: Box) -> None:
        self._count(self.best_of_dance, box)
        self.dances, self.best_of_dance = self.dances + 1, NOTHING

    def has_converged(self, dim: int) -> bool:
        """The same value at another place counts for less, since a plateau gives that too."""
        finds = self.finds + min(2, self.echoes / 3)
        if finds < 2 or self.best.key[0]:
            return False
        return bool(self.used - self.last_news >= dim * max(_LEAST_WAIT, _WAIT / finds**1.5))

    def _count(self, found: Found, box: Box) -> None:
        if self._is_best(found, box):
            is_there = self._is_near(found, _SAME_PLACE, box)
            self.finds, self.echoes = self.finds + is_there, self.echoes + (not is_there)
            self.met_plateau |= not is_there

    def _is_best(self, found: Found, box: Box) -> bool:
        if found.key[1] == WORST[1]:
            return False
        is_level = not differ(found.key, self.best.key, max(_SAME_VALUE, box.blur))
        return is_level or self._is_near(found, max(_SAME_POINT, box.rounding**0.4), box)

    def _is_near(self, found: Found, share: float, box: Box) -> bool:
        best = np.array(self.best.x)
        return bool((abs(found.x - best) <= share * np.maximum(abs(best), box.width / 1000)).all())
