"""One local descent, by SciPy's SLSQP."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchabc.optimize.auto.answers import Answers, Evaluate, Key
from torchabc.optimize.auto.box import Box
from torchabc.optimize.auto.slopes import COARSE, FINE, FORWARD, Differences, measure_slopes

Rows = Callable[[np.ndarray], np.ndarray]
# Why a descent ends.
SETTLED, HOPELESS, TIRED, FLAT, NOISY = "settled", "hopeless", "tired", "flat", "noisy"

# SLSQP's first step, in scales. One that is too long costs a few evaluations in each iteration, and
# one that is too short many iterations in a narrow valley. A long one also loses precision at
# constraints, and lands a fit on a plateau. So it is only for closing in on the best.
_LONG_REACH, _SHORT_REACH = 3000.0, 3.0
_MOST_TRIALS = 10  # of SLSQP's line search, which then takes the last one, good or not
_OUTGROWN = 30  # by this ratio between two variables, relative scales are renewed
_PROSPECT = 30  # a descent is hopeless if it lags by this many times its latest gains
_LEVEL = 1e-4  # a lag below this share of the value is none


class Start(NamedTuple):
    points: list[list[float]]  # it starts from the best of them
    rival: Key  # the best that was known, which it should have a prospect of beating
    relative: bool = False  # whether each variable's scale is its magnitude, and not its range
    tests_noise: bool = False


class _Ended(Exception):
    """The descent."""


class _Stalled(Exception):
    """Only the round."""


def descend(box: Box, start: Start, evaluate: Evaluate) -> str:
    """It makes rounds, each with a new Hessian, until no kind of differences gains any more."""
    tried = evaluate(np.array(start.points * (1 + start.tests_noise)))
    first = tried.best_row()
    if np.isnan(box.numbers(first)).any():
        return FLAT
    if start.tests_noise and np.ptp(tried.cost) > box.rounding**0.6 * abs(first.cost[0]):
        return NOISY
    descent, kinds = _Descent(box, start, evaluate, first), [FORWARD, FINE, COARSE]
    try:
        while kinds:
            before, attempt = descent.key, _Round(descent, kinds[0])
            if not attempt.run() and not descent.course:  # no slope
                kinds = [COARSE] * (kinds[0] != COARSE)
            elif attempt.has_outgrown_its_scale:
                continue
            elif descent.is_behind(0.0):
                return HOPELESS
            elif kinds[0] == FORWARD or not descent.has_gained_on(before):
                kinds.pop(0)
    except _Ended as ending:
        return str(ending)
    return SETTLED if descent.course else FLAT


class _Descent:
    """What lasts from round to round."""

    def __init__(self, box: Box, start: Start, evaluate: Evaluate, first: Answers) -> None:
        self.box, self.start, self._ask = box, start, evaluate
        self.best, self.key = first, first.keys()[0]
        self.course: list[float] = []  # the best feasible cost at each iteration

    def evaluate(self, points: np.ndarray) -> Answers:
        answers = self._ask(points)
        if (key := min(answers.keys())) < self.key:
            self.best, self.key = answers.best_row(), key
        return answers

    def review(self, is_feasible: bool) -> None:
        """After an iteration."""
        dim, (violation, cost) = len(self.box.smooth), self.key
        self.course.append(math.inf if violation else cost)
        if len(self.course) > 100 + 10 * dim:
            raise _Ended(TIRED)
        if len(self.course) > (window := 3 + dim // 3) and is_feasible:
            gain = self.course[-1 - window] - cost
            if self.is_behind(_PROSPECT * gain):
                raise _Ended(HOPELESS)
            if gain <= 10 * self.box.rounding * abs(cost):
                raise _Stalled

    def is_behind(self, prospect: float) -> bool:
        (violation, cost), (rivals_violation, rivals_cost) = self.key, self.start.rival
        lags = cost - prospect - rivals_cost > _LEVEL * abs(rivals_cost)
        return not rivals_violation and (violation > 0 or lags)

    def has_gained_on(self, before: Key) -> bool:
        if before[0]:
            return self.key[0] < before[0] / 2
        return before[1] - self.key[1] > self.box.blur * abs(self.key[1])


class _Round:
    """One call of SLSQP. It sees offsets from the best point, in units of each variable's scale."""

    def __init__(self, descent: _Descent, kind: Differences) -> None:
        self._descent, self._box, self._kind = descent, descent.box, kind
        self._here, self._origin = descent.best, descent.best.x[0]
        is_later = bool(descent.course)
        self._is_relative = descent.start.relative or (
            is_later and self._box.seems_wide(self._origin)
        )
        self._scale = self._box.width[self._box.smooth]
        self._least_size = self._scale / 10
        if self._is_relative:
            self._scale = self._least_size = self._box.magnitudes(self._origin)
        self._iterations, self._short_steps, self._offsets = 0, 0, b""
        self.has_outgrown_its_scale = False

    def run(self) -> bool:
        """Whether there was a slope to follow."""
        self._measure()
        lengths = np.hypot.reduce(self._slopes, axis=0, initial=0.0)
        if not (lengths[0] or (self._here.violation[0] and lengths.any())):
            return False
        limits = 1 + np.flatnonzero(self._here.margins[0] > -math.inf)
        is_scouting = len(self._descent.start.points) > 1 and not self._descent.course
        is_short = self._is_relative or is_scouting or len(limits) > 0
        self._units, self._first_cost = np.where(lengths > 0, lengths, 1.0), self._here.cost[0]
        self._units[0] /= _SHORT_REACH if is_short else _LONG_REACH
        inset = max(1e-11, 2 * self._box.rounding)  # it meets a constraint only to a rounding
        rows, insets = np.append(0, limits), np.append(0.0, np.full(len(limits), inset))
        with contextlib.suppress(_Stalled):
            _slsqp(
                lambda offsets: self._numbers(offsets)[rows] + insets,
                lambda offsets: self._gradients(offsets)[rows],
                self._room(self._origin),
                has_limits=bool(len(limits)),
            )
        self._step_inside(limits, inset)
        self._descent.review(is_feasible=False)
        return True

    def _step_inside(self, limits: np.ndarray, inset: float) -> None:
        """SLSQP often ends just outside. This takes the shortest way in, by the last slopes."""
        here, slopes = self._measured, (self._slopes / self._units).T[limits]
        for attempt in range(3):
            excess = (self._box.numbers(here)[0] / self._units)[limits] + inset * 10**attempt
            if not (here.violation[0] and 0 < (size := excess.max()) < 1e-3):
                return
            room = (self._room(here.x[0]) / size).clip(-1e4, 1e4)
            way = _shortest_way(np.maximum(excess / size, -1e4), slopes, room)
            here = self._descent.evaluate(self._moved(here.x[0], way * size)[None])

    def _room(self, x: np.ndarray) -> np.ndarray:
        """The offsets of the bounds, [variables, 2]."""
        return np.stack(
            [
                (edge - x)[self._box.smooth] / self._scale
                for edge in (self._box.low, self._box.high)
            ],
            1,
        )

    def _moved(self, x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self._box.smooth] += offsets * self._scale
        return self._box.confined(x)

    def _measure(self) -> None:
        size = np.maximum(abs(self._here.x[0, self._box.smooth]), self._least_size)
        self._steps, self._measured = self._box.rounding**self._kind.power * size, self._here
        given = self._descent.evaluate, self._box, self._here, self._steps, self._kind.central
        self._slopes, self._trials = measure_slopes(*given) * self._scale[:, None], 0

    def _steps_to(self, x: np.ndarray) -> float:
        """From where the slopes were measured, in the steps of their differences."""
        return float((abs(x - self._measured.x[0])[self._box.smooth] / self._steps).max())

    def _go_to(self, offsets: np.ndarray) -> None:
        if offsets.tobytes() == self._offsets:  # SLSQP asks for each kind of number by itself
            return
        x, self._offsets = self._moved(self._origin, offsets), offsets.tobytes()
        if (x != self._here.x[0]).any():
            # Once its steps are lost in the differences, SLSQP would try on for long.
            self._short_steps += self._steps_to(x) < (0.1 if self._kind == FORWARD else 1e-3)
            if self._short_steps > 2:
                raise _Stalled
            self._here, self._trials = self._descent.evaluate(x[None]), self._trials + 1

    def _numbers(self, offsets: np.ndarray) -> np.ndarray:
        """The cost and the margins. Where there is none, a large one turns the line search back."""
        self._go_to(offsets)
        numbers = self._box.numbers(self._here)[0]
        numbers[0] -= self._first_cost
        return np.asarray(np.maximum(np.fmin(numbers / self._units, 1e30), -1e30))

    def _gradients(self, offsets: np.ndarray) -> np.ndarray:
        """[1 + C, variables]."""
        self._go_to(offsets)
        if self._here is not self._measured:
            self._end_iteration()
            self._measure()
        return np.asarray((self._slopes / self._units).T)

    def _end_iteration(self) -> None:
        x, self._iterations = self._here.x[0], self._iterations + 1
        has_failed = self._trials >= _MOST_TRIALS and self._here.keys()[0] > self._descent.key
        if has_failed or np.isnan(self._box.numbers(self._here)).any():
            raise _Stalled
        self._descent.review(is_feasible=not self._here.violation[0])
        if self._iterations >= 10 + 2 * len(self._scale) and self._box.seems_wide(x):
            ratios = self._box.magnitudes(x) / self._scale
            if ratios.max() > _OUTGROWN * ratios.min():
                self.has_outgrown_its_scale = True
                raise _Stalled
        if self._kind == FORWARD and self._steps_to(x) < 10:
            if self._descent.is_behind(0.0):
                raise _Stalled
            self._kind = FINE  # here, so that the Hessian is kept


def _shortest_way(excess: np.ndarray, slopes: np.ndarray, room: np.ndarray) -> np.ndarray:
    return _slsqp(
        lambda way: np.append(way @ way / 2, excess + slopes @ way),
        lambda way: np.vstack([way, slopes]),
        room,
        has_limits=True,
        iterations=3,
    )


def _slsqp(
    numbers: Rows, gradients: Rows, room: np.ndarray, has_limits: bool, iterations: int = 1000
) -> np.ndarray:
    """From 0. The first of the numbers is minimised, and the others are kept below 0."""
    from scipy.optimize import Bounds, minimize  # it takes half a second to load

    limits = {"type": "ineq", "fun": lambda x: -numbers(x)[1:], "jac": lambda x: -gradients(x)[1:]}
    found = minimize(
        lambda x: numbers(x)[0],
        np.zeros(len(room)),
        jac=lambda x: gradients(x)[0].copy(),
        bounds=Bounds(*room.T),
        constraints=[limits] * has_limits,
        method="SLSQP",
        options={"maxiter": iterations, "ftol": 1e-30},
    )
    return np.asarray(found.x)
