"""A study that has gained algorithms, problems or runs since its folder was written."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchabc.study.batching import Cell
from torchabc.study.folder import difference
from torchabc.study.identity import as_stored, search_settings
from torchabc.study.job import Job, Shard


class Part(NamedTuple):
    """The study as a folder holds it. The numbers are those of the present study."""

    job: Job
    settings: dict[str, Any]
    problems: list[int]
    algorithms: list[int]

    def renumbered(self, problem: int, algorithm: int) -> tuple[int, int]:
        return self.problems[problem], self.algorithms[algorithm]

    def adopted(self, shard: Shard) -> Shard:
        """It keeps its files."""
        numbers = self.renumbered(*shard[:2])
        if numbers == shard[:2]:
            return shard
        return Shard(*numbers, shard.start, shard.stop, shard.stem)

    def lacking(self, cells: list[Cell]) -> list[Cell]:
        """The rows of the present study that it does not have."""
        found = []
        for cell in cells:
            problem, algorithm = cell.rows[:2]
            is_old = problem in self.problems and algorithm in self.algorithms
            start = self.job.rows(self.problems.index(problem)) if is_old else 0
            found += [cell._replace(rows=cell.rows._replace(start=start))] * (
                start < cell.rows.stop
            )
        return found


def stored_part(
    job: Job, cells: list[Cell], settings: dict[str, Any], stored: dict[str, Any]
) -> Part:
    """The part of this job that comes nearest to the `stored` settings, or else all of it."""
    whole = Part(job, settings, list(range(len(job.problems))), list(range(len(job.algorithms))))
    if "functions" not in settings or not difference(stored, settings):
        return whole
    parts = list(_parts(job, cells, settings, stored))
    return min(parts, key=lambda part: bool(difference(stored, part.settings)), default=whole)


def _parts(
    job: Job, cells: list[Cell], settings: dict[str, Any], stored: dict[str, Any]
) -> Iterator[Part]:
    """None if the study lacks some of the folder's algorithms or problems."""
    labels, runs = list(job.algorithms), stored.get("runs")
    old_labels, old_names = stored.get("algorithms"), stored.get("functions")
    if not (isinstance(old_labels, list) and isinstance(old_names, list) and isinstance(runs, int)):
        return
    algorithms = [labels.index(label) for label in old_labels if label in labels]
    if len(algorithms) < len(old_labels) or runs < 1:
        return
    # A function's name gains its D when the study gets it at a second one.
    dims = [cell.options.dim for cell in cells[: len(job.problems)]]
    for dim in sorted(set(dims)):
        numbers = {p.plain_name: n for n, p in enumerate(job.problems) if dims[n] == dim}
        numbers |= {problem.name: n for n, problem in enumerate(job.problems)}
        if not all(name in numbers for name in old_names):
            continue
        problems = [numbers[name] for name in old_names]
        part = dataclasses.replace(
            job,
            problems=[dataclasses.replace(job.problems[numbers[n]], name=n) for n in old_names],
            algorithms={label: job.algorithms[label] for label in old_labels},
            seeds=job.seeds[:runs],
        )
        own = [cells[a * len(job.problems) + p] for a in algorithms for p in problems]
        yield Part(
            part,
            as_stored(search_settings(part, own, settings), stored, part, own),
            problems,
            algorithms,
        )
