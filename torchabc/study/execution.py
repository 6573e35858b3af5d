"""Takes a job from its plan to all of its outcomes, from wherever it was left."""

import contextlib
import platform
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchabc import __version__
from torchabc.colony.history import Trace
from torchabc.files import write_atomically
from torchabc.study.agreement import agreed_plan
from torchabc.study.batching import Cell, Execution
from torchabc.study.board import Board, join_traces
from torchabc.study.folder import FORMAT_VERSION, new_folder, read_finished
from torchabc.study.job import SHARD_KIND, Job, Shard, ShardResult
from torchabc.study.progress import Progress
from torchabc.study.ranks import Ranks
from torchabc.study.workers import run_shards


class Finished(NamedTuple):
    folder: Path
    outcomes: dict[tuple[int, int], ShardResult]  # by problem and algorithm
    board: Board
    summary: dict[str, Any]  # the head of summary.json


def summary_head(settings: dict[str, Any], device: str) -> dict[str, Any]:
    versions = {
        "torchabc": __version__,
        "torch": torch.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    return {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "versions": versions,
        "device": device,
    }


@contextlib.contextmanager
def executed(
    job: Job, cells: list[Cell], settings: dict[str, Any], execution: Execution
) -> Iterator[Finished | None]:
    """The folder stays locked while the caller writes to it. Ranks but the first get None."""
    started, ranks = time.monotonic(), Ranks.from_environment()
    with contextlib.ExitStack() as stack:
        ranks = stack.enter_context(ranks.connected())
        out = execution.out
        if out is None:
            out = ranks.share(new_folder(settings["command"]) if ranks.rank == 0 else None)[0]
        job, shards, workers = stack.enter_context(
            agreed_plan(job, cells, settings, execution._replace(out=out), ranks)
        )
        state = out / "state"
        state.mkdir(exist_ok=True)
        found = ranks.share({shard for shard in shards if shard.finished(state).exists()})
        # By its place in the plan, so that a shard returns to the rank that has its checkpoint.
        todo = [
            shard
            for shard in shards[ranks.rank :: ranks.size]
            if not any(shard in finished for finished in found)
        ]
        if ranks.rank:
            run_shards(job, todo, state, workers, lambda *_: None, lambda *_: None)
            wanted = (s for s in shards if s not in found[0] and s.finished(state).exists())
            ranks.collect({shard: shard.finished(state).read_bytes() for shard in wanted})
            yield None
            return

        board = stack.enter_context(
            contextlib.closing(Board(out / "tensorboard", job, cells, shards))
        )
        outcomes, paths = dict[Shard, ShardResult](), dict[Shard, str]()
        if execution.progress:
            _announce(job, min(workers, len(todo)), ranks, len(set().union(*found)), len(shards))
        with Progress(cells, todo, execution.progress) as progress:

            def on_progress(shard: Shard, trace: Trace) -> None:
                board.show(shard, trace)
                progress.update(shard, trace)

            def on_finished(shard: Shard) -> None:
                stored = read_finished(shard.finished(state), SHARD_KIND)
                outcomes[shard] = ShardResult.of(stored)
                paths[shard] = stored.header.get("path", "a path that was not recorded")
                on_progress(shard, outcomes[shard].trace)

            for shard in sorted(found[0]):
                on_finished(shard)
            run_shards(job, todo, state, workers, on_progress, on_finished)
            for delivery in ranks.collect({}):
                for shard in sorted(delivery.keys() - outcomes.keys()):
                    write_atomically(shard.finished(state), delivery[shard])
                    on_finished(shard)
        summary = summary_head(settings | {"compile": job.compile}, str(job.device))
        summary |= {"workers": workers, "ranks": ranks.size, "seconds": time.monotonic() - started}
        summary["paths"] = _problems_by_path(job, paths)
        if execution.progress:
            _tell_paths(summary["paths"])
        yield Finished(out, _by_cell(job, outcomes), board, summary)


def _announce(job: Job, workers: int, ranks: Ranks, finished: int, shards: int) -> None:
    manner = "compiled (the first time takes some seconds)" if job.compile else "not compiled"
    crew = (
        f"{ranks.size} ranks"
        if ranks.size > 1
        else f"{max(1, workers)} worker" + "s" * (workers > 1)
    )
    resumed = f" Resuming: {finished} of {shards} batches were finished." if finished else ""
    print(f"Running on {job.device} with {crew}, {manner}.{resumed}", file=sys.stderr)


def _problems_by_path(job: Job, paths: dict[Shard, str]) -> dict[str, dict[str, list[str]]]:
    """For each algorithm and each path that it took, the problems on which it did."""
    found: dict[str, dict[str, list[str]]] = {label: {} for label in job.algorithms}
    for problem, algorithm, path in sorted({(*shard[:2], path) for shard, path in paths.items()}):
        label = list(job.algorithms)[algorithm]
        found[label].setdefault(path, []).append(job.problems[problem].name)
    return found


def _tell_paths(paths: dict[str, dict[str, list[str]]]) -> None:
    labels: dict[str, list[str]] = {}
    for label, taken in paths.items():
        ways = (path + f" on {', '.join(on)}" * (len(taken) > 1) for path, on in taken.items())
        labels.setdefault("; ".join(ways), []).append(label)
    for text, alike in labels.items():
        print(f"Path of {', '.join(alike)}: {text}.", file=sys.stderr)


def _by_cell(job: Job, outcomes: dict[Shard, ShardResult]) -> dict[tuple[int, int], ShardResult]:
    cells: dict[tuple[int, int], list[ShardResult]] = {}
    for shard in sorted(outcomes):
        cells.setdefault((shard.problem, shard.algorithm), []).append(outcomes[shard])
    return {
        cell: ShardResult(
            torch.cat([part.x for part in parts]),
            job.problems[cell[0]].readable(join_traces([part.trace for part in parts])),
            torch.cat([part.used for part in parts]),
        )
        for cell, parts in cells.items()
    }
