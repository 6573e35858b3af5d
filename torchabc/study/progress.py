"""A bar on a terminal; elsewhere a line for each tenth of the work."""

import sys
import time
from collections.abc import Sequence
from typing import Self

from torchabc.colony.history import Trace
from torchabc.optimize.driver import make_progress_bar, on_terminal
from torchabc.study.batching import Cell
from torchabc.study.job import Shard


class Meter:
    def __init__(self, label: str, total: int, shown: bool) -> None:
        self._label, self._total, self._lines = label, total, shown and not on_terminal()
        self._bar = make_progress_bar(disable=self._lines or not shown or not total)
        self._task = self._bar.add_task(label, total=total)
        self._started, self._tenths, self._done = time.monotonic(), 0, 0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def advance(self, work: int = 1) -> None:
        self._done += work
        self._bar.update(self._task, completed=self._done)
        if self._lines and 10 * self._done // self._total > self._tenths:
            self._tenths, seconds = 10 * self._done // self._total, time.monotonic() - self._started
            share = self._done / self._total
            print(f"{self._label}: {share:4.0%} after {seconds:.0f} s", file=sys.stderr)


class Progress(Meter):
    """Of the searches in some shards."""

    def __init__(self, cells: list[Cell], shards: Sequence[Shard], shown: bool) -> None:
        budgets = {cell.rows[:2]: cell.options.max_evals for cell in cells}
        total = sum((shard.stop - shard.start) * budgets[shard[:2]] for shard in shards)
        super().__init__("Searching", total, shown)
        self._spent = dict.fromkeys(shards, 0)

    def update(self, shard: Shard, trace: Trace) -> None:
        if shard in self._spent:
            before, self._spent[shard] = self._spent[shard], trace.evals[-1] * len(trace.value)
            self.advance(self._spent[shard] - before)
