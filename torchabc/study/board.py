"""Joins the shards' traces, and shows them in TensorBoard: a run for each algorithm."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from torchabc.colony.history import Trace
from torchabc.optimize.events import (
    EventWriter,
    activity_curves,
    remove_events,
    spread_names,
    value_curves,
)
from torchabc.study.batching import Cell
from torchabc.study.job import Job, Shard


def join_traces(parts: Sequence[Trace]) -> Trace:
    """The parts' runs together, as far as all of them have come."""
    marks = min(len(part.evals) for part in parts)
    value = torch.cat([part.value[:, :marks] for part in parts])
    violation = torch.cat([part.violation[:, :marks] for part in parts])
    activity = torch.stack([part.activity[:marks] * len(part.value) for part in parts]).sum(0)
    return Trace(parts[0].evals[:marks], value, violation, activity / len(value))


def some_runs(trace: Trace, rows: slice) -> Trace:
    return trace._replace(value=trace.value[rows], violation=trace.violation[rows])


def _folder_names(labels: Sequence[str]) -> list[str]:
    allowed = r"\w=,.+ -" if os.name == "nt" else r":\w=,.+ -"
    names = [re.sub(rf"[^{allowed}]|^\.|[. ]$", "_", label[:100]) or "_" for label in labels]
    clash = len({name.casefold() for name in names}) < len(names)
    return [f"{number}-{name}" for number, name in enumerate(names)] if clash else names


class Board:
    def __init__(
        self, folder: Path, job: Job, cells: Sequence[Cell], shards: Sequence[Shard]
    ) -> None:
        # A resumed job writes its curves anew, from the histories in its checkpoints.
        for earlier in folder.glob("*/"):
            remove_events(earlier)
        self._job, self._options = job, {cell.rows[:2]: cell.options for cell in cells}
        self._writers = [EventWriter(folder / name) for name in _folder_names(list(job.algorithms))]
        self._writers[0].write_bands(
            name
            for problem in job.problems
            for group in range(len(problem.groups))
            for name in spread_names(problem.title(group), problem.quantity, problem.optimum)
        )
        self._traces: dict[Shard, Trace] = {}
        self._cells: dict[tuple[int, int], list[Shard]] = defaultdict(list)
        for shard in shards:
            self._cells[shard.problem, shard.algorithm].append(shard)

    def show(self, shard: Shard, trace: Trace) -> None:
        problem, runs = self._job.problems[shard.problem], len(self._job.seeds)
        cell = self._cells[shard.problem, shard.algorithm]
        self._traces[shard] = problem.readable(trace)
        for group in range(shard.start // runs, (shard.stop - 1) // runs + 1):
            first = group * runs
            holders = [part for part in cell if part.start < first + runs and part.stop > first]
            if joined := self._joined(holders):
                skipped = first - holders[0].start
                joined = some_runs(joined, slice(skipped, skipped + runs))
                curves = value_curves(
                    problem.title(group),
                    joined,
                    problem.maximize,
                    problem.optimum,
                    problem.quantity,
                )
                self.add(shard.algorithm, joined.evals, curves)
        if joined := self._joined(cell):
            curves = activity_curves(problem.name, joined, self._options[shard[:2]])
            self.add(shard.algorithm, joined.evals, curves)

    def add(self, algorithm: int, evals: Sequence[int], curves: Mapping[str, np.ndarray]) -> None:
        self._writers[algorithm].write(evals, curves)

    def close(self) -> None:
        for writer in self._writers:
            writer.close()

    def _joined(self, shards: list[Shard]) -> Trace | None:
        if not all(shard in self._traces for shard in shards):
            return None
        return join_traces([self._traces[shard] for shard in shards])
