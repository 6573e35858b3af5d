"""The best so far at a bounded number of steps, kept on the device."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.engine import Engine
from torchabc.colony.hive import MAX_STRATEGIES
from torchabc.colony.ranking import reported

EVEN_MARKS = 200
MOST_MARKS = 640  # with the largest budget there is
TALLY_SIZE = 2 * (MAX_STRATEGIES + 1)
# Diversity costs as much as a step, so it is taken from a sample.
_DIVERSITY_RUNS = 8


class Trace(NamedTuple):
    """A batch's course, in the user's sign."""

    evals: list[int]
    value: Tensor  # [runs, marks]
    violation: Tensor  # [runs, marks]
    activity: Tensor  # [marks, TALLY_SIZE + 1]: a mean run's tally, then its diversity

    def cpu(self) -> "Trace":
        return Trace(self.evals, self.value.cpu(), self.violation.cpu(), self.activity.cpu())


def mark_evals(opening: int, cycle: int, budget: int) -> list[int]:
    """Even marks, and closer ones at the start, for runs that stop long before their budget."""
    stride = math.ceil((budget - opening) / cycle / EVEN_MARKS)
    marks, cycles = [], 0
    while opening + cycles * cycle < budget:
        marks.append(opening + cycles * cycle)
        cycles += min(stride, max(1, cycles // 8))
    return [*marks, budget]


class Recording:
    def __init__(self, engine: Engine, with_activity: bool) -> None:
        settings = engine.settings
        self._engine, self._with_activity = engine, with_activity
        self.marks = mark_evals(engine.opening_evals, engine.cycle_evals, settings.max_evals)
        self.count = 0
        self.value = settings.space.low.new_zeros(len(self.marks), len(settings.seeds), 1)
        self.violation = torch.zeros_like(self.value)
        self.activity = self.value.new_full(
            (len(self.marks), TALLY_SIZE + 1), math.nan, dtype=torch.float64
        )

    def update(self) -> bool:
        """Record the present state if it stands at a mark, and say whether it does."""
        if self.count == len(self.marks) or self._engine.evals != self.marks[self.count]:
            return False
        self._write_next()
        self.count += 1
        return True

    def trace(self, up_to_now: bool = False) -> Trace:
        """The marks so far and, if asked, the present state between two marks."""
        evals = self.marks[: self.count]
        if up_to_now and evals[-1:] != [self._engine.evals]:
            self._write_next()
            evals.append(self._engine.evals)
        value, violation = (rows[: len(evals), :, 0].T for rows in (self.value, self.violation))
        value = self._engine.settings.sign * reported(value)
        violation = violation.clone(memory_format=torch.contiguous_format)
        return Trace(evals, value.contiguous(), violation, self.activity[: len(evals)].clone())

    def _write_next(self) -> None:
        hive, space = self._engine.hive, self._engine.settings.space
        self.value[self.count] = hive.best.scores.value
        if hive.best.scores.violation is not None:
            self.violation[self.count] = hive.best.scores.violation
        if self._with_activity:
            x = hive.x[:_DIVERSITY_RUNS]
            width = (space.high - space.low).clamp_min(torch.finfo(x.dtype).tiny)
            offsets = (x - x.mean(1, keepdim=True)) / width
            self.activity[self.count, :-1] = hive.tally.mean(0)
            self.activity[self.count, -1] = offsets.double().square().mean((1, 2)).sqrt().median()
