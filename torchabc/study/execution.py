"""Takes a job from its plan to all of its outcomes, from wherever it was left."""

import contextlib
import dataclasses
import platform
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchabc import __version__
from torchabc.colony.compiling import missing_compiler
from torchabc.files import write_atomically
from torchabc.optimize.archive import read_archive
from torchabc.optimize.arguments import can_compile
from torchabc.optimize.history import Trace
from torchabc.study import planning
from torchabc.study.board import Board, join_traces
from torchabc.study.folder import FORMAT_VERSION, Refusal, claimed, new_folder, write_record
from torchabc.study.job import SHARD_KIND, Job, Outcome, Shard
from torchabc.study.pool import run_shards
from torchabc.study.progress import Progress
from torchabc.study.ranks import Ranks


class Conduct(NamedTuple):
    """How a job is carried out. None leaves the choice to the planner."""

    out: Path | None
    workers: int | None
    compile: bool | None
    progress: bool


class Finished(NamedTuple):
    folder: Path
    outcomes: dict[tuple[int, int], Outcome]  # by subject and algorithm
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
    job: Job, cells: list[planning.Cell], settings: dict[str, Any], conduct: Conduct
) -> Iterator[Finished | None]:
    """The folder stays locked while the caller writes to it. Ranks but the first get None."""
    started, ranks = time.monotonic(), Ranks.from_environment()
    with contextlib.ExitStack() as stack:
        stack.enter_context(ranks.connected())
        out = conduct.out
        if out is None:
            out = ranks.share(new_folder(settings["command"]) if ranks.rank == 0 else None)[0]
        job, shards, workers = _agree_on_plan(job, cells, settings, conduct, out, ranks, stack)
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

        board = stack.enter_context(contextlib.closing(Board(out / "tensorboard", job, shards)))
        outcomes: dict[Shard, Outcome] = {}
        if conduct.progress:
            _announce(job, min(workers, len(todo)), ranks, len(set().union(*found)), len(shards))
        with Progress(cells, todo, conduct.progress) as progress:

            def on_progress(shard: Shard, trace: Trace) -> None:
                board.show(shard, trace)
                progress.update(shard, trace)

            def on_finished(shard: Shard) -> None:
                outcomes[shard] = _read_outcome(shard.finished(state))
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
        yield Finished(out, _by_cell(job, outcomes), board, summary)


def _agree_on_plan(
    job: Job,
    cells: list[planning.Cell],
    settings: dict[str, Any],
    conduct: Conduct,
    out: Path,
    ranks: Ranks,
    stack: contextlib.ExitStack,
) -> tuple[Job, list[Shard], int]:
    """The first rank's plan, which it keeps on resuming. A refusal on any rank stops them all."""
    record, refusal = None, None
    try:
        record = stack.enter_context(claimed(out, settings, ranks.rank))
        if record and conduct.compile not in (None, record["compile"], record["compile_asked"]):
            raise Refusal(
                f"{out} holds a job with compile={record['compile']}; choose another --out"
            )
    except Refusal as error:
        refusal = error
    lacking = missing_compiler(job.device)
    reports = ranks.share((refusal, lacking, record))
    for refusal, _, _ in reports:
        if refusal:
            raise refusal
    lacking = next((reason for _, reason, _ in reports if reason), None)
    records = [each for _, _, each in reports if each]

    compiled = conduct.compile is not False and lacking is None
    if records:
        compiled = records[0]["compile"]
        if any(each["compile"] != compiled for each in records):
            raise Refusal(f"the ranks' folders {out} disagree on compile; choose another --out")
    elif conduct.compile is None:
        compiled = compiled and planning.compiling_pays(job, cells)
    if lacking and conduct.compile is not False and not compiled:
        can_compile(job.device)  # says why not
    job = dataclasses.replace(job, compile=compiled)
    workers = conduct.workers or (1 if ranks.size > 1 else planning.paying_workers(job, cells))
    planned = (
        records[0]["shards"] if records else planning.plan_shards(job, cells, workers * ranks.size)
    )
    shards = [Shard(*shard) for shard in ranks.share(planned)[0]]
    if compiled and lacking and not all(shard.finished(out / "state").exists() for shard in shards):
        raise Refusal(f"the job in {out} is compiled, and cannot go on because {lacking}")
    # In turn, because ranks may share a disk.
    for rank in range(ranks.size):
        if rank == ranks.rank and record is None:
            write_record(
                out, settings, compile=compiled, compile_asked=conduct.compile, shards=shards
            )
        ranks.share(None)
    return job, shards, workers


def _announce(job: Job, workers: int, ranks: Ranks, finished: int, shards: int) -> None:
    manner = "compiled (the first time takes a while)" if job.compile else "not compiled"
    crew = (
        f"{ranks.size} ranks"
        if ranks.size > 1
        else f"{max(1, workers)} worker" + "s" * (workers > 1)
    )
    resumed = f" Resuming: {finished} of {shards} batches were finished." if finished else ""
    print(f"Running on {job.device} with {crew}, {manner}.{resumed}", file=sys.stderr)


def _read_outcome(path: Path) -> Outcome:
    try:
        return Outcome.of(read_archive(path, SHARD_KIND))
    except ValueError as error:
        raise Refusal(f"{error}; delete it to have its runs made again") from None


def _by_cell(job: Job, outcomes: dict[Shard, Outcome]) -> dict[tuple[int, int], Outcome]:
    cells: dict[tuple[int, int], list[Outcome]] = {}
    for shard in sorted(outcomes):
        cells.setdefault((shard.subject, shard.algorithm), []).append(outcomes[shard])
    return {
        cell: Outcome(
            torch.cat([part.x for part in parts]),
            job.subjects[cell[0]].readable(join_traces([part.trace for part in parts])),
        )
        for cell, parts in cells.items()
    }
