"""What a study consists of, and how one shard of it is run."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.checks import check_integer
from torchabc.colony.history import Trace
from torchabc.colony.streams import derive_seeds
from torchabc.colony.variant import Variant, is_built_in
from torchabc.files import write_atomically
from torchabc.optimize.arguments import Arguments
from torchabc.optimize.checkpoint import read_checkpoint, restore
from torchabc.optimize.driver import drive
from torchabc.optimize.functions import make_evaluator
from torchabc.optimize.options import check_options, check_seed
from torchabc.optimize.search import Search
from torchabc.optimize.tensor_file import TensorFile
from torchabc.study.costs import Cost
from torchabc.study.folder import Refusal
from torchabc.variants import resolve

SHARD_KIND = "shard"
_MOST_RUNS = 1_000_000  # of each algorithm on a problem, over all its groups


@dataclass(frozen=True)
class StudyProblem:
    """Its rows are all runs of its first group, then of the second."""

    name: str
    groups: Sequence[str]  # the function alone, or the scenarios that it has
    make: Callable[[list[int]], Any]  # the `fun` for rows of these groups
    arguments: Mapping[str, Any]  # as for `minimize`
    cost: Cost | None  # unknown for a user's function, which must also see all runs at once
    optimum: float | None = None
    quantity: str = "value"
    readable: Callable[[Trace], Trace] = field(default=lambda trace: trace)
    rows_differ: bool = False  # row k has its own data, so the function must see all runs at once

    @property
    def maximize(self) -> bool:
        return bool(self.arguments.get("maximize"))

    @property
    def limits(self) -> list[Any]:
        """The constraints and the equalities, as they were given."""
        given = (self.arguments.get(name) for name in ("constraints", "equalities"))
        return [each for each in given if each is not None]

    def title(self, group: int) -> str:
        return title_of(self.name, self.groups, group)


def title_of(name: str, groups: Sequence[str], group: int) -> str:
    """In TensorBoard."""
    return name if len(groups) == 1 else f"{name}, {groups[group]}"


class Shard(NamedTuple):
    """Rows `start` to `stop` of one problem under one algorithm."""

    problem: int
    algorithm: int
    start: int
    stop: int

    def checkpoint(self, folder: Path) -> Path:
        return folder / f"{'-'.join(map(str, self))}.checkpoint"

    def finished(self, folder: Path) -> Path:
        return self.checkpoint(folder).with_suffix(".done")


class ShardResult(NamedTuple):
    x: Tensor  # [rows, D]
    trace: Trace  # its last mark is the result
    used: Tensor  # [rows], the evaluations

    def to_bytes(self, path: str) -> bytes:
        """`path` says how the cycles were made."""
        evals, value, violation, activity = self.trace
        tensors = {"x": self.x, "value": value, "violation": violation, "activity": activity}
        header = {"evals": evals, "path": path}
        return TensorFile(header, tensors | {"used": self.used}).to_bytes(SHARD_KIND)

    @classmethod
    def of(cls, file: TensorFile) -> "ShardResult":
        parts = (file.tensors[name] for name in ("value", "violation", "activity"))
        x, evals = file.tensors["x"], file.header["evals"]
        # In the first release every run spent the whole budget, and that was not stored.
        used = file.tensors.get("used", torch.full((len(x),), evals[-1], device="cpu"))
        return cls(x, Trace(evals, *parts), used)


@contextlib.contextmanager
def _on_one_thread() -> Iterator[None]:
    """So that the count of workers changes no bit."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@dataclass(frozen=True)
class Job:
    problems: Sequence[StudyProblem]
    algorithms: Mapping[str, Variant]
    seeds: Sequence[int]  # of the runs of each group
    device: torch.device
    compile: bool = False
    # On a GPU each problem and algorithm waits for its own kernel, which some may not repay.
    left_uncompiled: frozenset[tuple[int, ...]] = frozenset()

    @property
    def has_users_code(self) -> bool:
        ours = all(problem.cost for problem in self.problems)
        return not (ours and all(map(is_built_in, self.algorithms.values())))

    def rows(self, problem: int) -> int:
        return len(self.problems[problem].groups) * len(self.seeds)

    def arguments(self, shard: Shard) -> Arguments:
        problem, runs = self.problems[shard.problem], len(self.seeds)
        rows = range(shard.start, shard.stop)
        return Arguments(
            problem.make([row // runs for row in rows]),
            seeds=[self.seeds[row % runs] for row in rows],
            device=self.device,
            compile=self.compile and shard[:2] not in self.left_uncompiled,
            **{**problem.arguments, "algorithm": list(self.algorithms.values())[shard.algorithm]},
        )

    @_on_one_thread()
    def run(self, shard: Shard, folder: Path, report: Callable[[Shard, Trace], None]) -> None:
        """Run a shard from its checkpoint, if it has one, and store its result."""
        given, checkpoint = self.arguments(shard), shard.checkpoint(folder)
        options = check_options(given)
        search = Search(options, make_evaluator(given, options, advise=False), with_activity=True)
        if checkpoint.exists():
            try:
                restore(search, read_checkpoint(checkpoint), checkpoint)
            except ValueError as error:
                raise Refusal(f"{error}; delete it to have its runs made again") from None

        def watch(search: Search, last: bool) -> None:
            if not last:
                report(shard, search.trace().cpu())

        result = drive(search, checkpoint, [watch], save_at_end=False)
        outcome = ShardResult(result.x, search.full_trace(), result.nfev)
        write_atomically(shard.finished(folder), outcome.to_bytes(search.engine.path()))
        checkpoint.unlink(missing_ok=True)


def seeds_for(seed: int | None, runs: int, groups: int) -> list[int]:
    runs = check_integer("runs", runs, 1, _MOST_RUNS // groups)
    return list(derive_seeds(None if seed is None else check_seed(seed), runs))


def label_algorithms(algorithms: Any) -> dict[str, Variant]:
    """Each algorithm under its label: its text as given, or the key of a mapping."""
    if isinstance(algorithms, str | Variant):
        algorithms = algorithms.split(",") if isinstance(algorithms, str) else [algorithms]
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), algorithm) for label, algorithm in algorithms.items()]
    else:
        pairs = [(a.strip().lower() if isinstance(a, str) else str(a), a) for a in algorithms]
    return {label: resolve(algorithm) for label, algorithm in unique("algorithms", pairs)}


def unique(name: str, pairs: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    labels = [label for label, _ in pairs]
    if not labels:
        raise ValueError(f"{name} must not be empty")
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"{name}: {label!r} is given twice")
    return pairs
