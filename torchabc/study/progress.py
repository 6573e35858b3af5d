"""A bar on a terminal; elsewhere a line for each tenth of the work."""

import sys
import time
from collections.abc import Sequence
from typing import Self

from torchabc.colony.history import Trace
from torchabc.optimize.watchers import make_progress_bar, on_terminal
from torchabc.study.job import Shard
from torchabc.study.planning import Cell


class Progress:
    def __init__(self, cells: list[Cell], shards: Sequence[Shard], shown: bool) -> None:
        budgets = {cell.whole[:2]: cell.options.max_evals for cell in cells}
        self._total = sum((shard.stop - shard.start) * budgets[shard[:2]] for shard in shards)
        self._spent = dict.fromkeys(shards, 0)
        self._lines = shown and not on_terminal()
        self._bar = make_progress_bar(disable=self._lines or not shown or not shards)
        self._task = self._bar.add_task("Searching", total=self._total)
        self._started, self._tenths = time.monotonic(), 0

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def update(self, shard: Shard, trace: Trace) -> None:
        if shard not in self._spent:
            return
        self._spent[shard] = trace.evals[-1] * len(trace.value)
        spent = sum(self._spent.values())
        self._bar.update(self._task, completed=spent)
        if self._lines and 10 * spent // self._total > self._tenths:
            self._tenths = 10 * spent // self._total
            seconds = time.monotonic() - self._started
            print(f"{spent / self._total:4.0%} after {seconds:.0f} s", file=sys.stderr)
