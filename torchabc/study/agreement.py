"""Gives all ranks one plan: the one that the folder already holds, or else the first rank's."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchabc.optimize.engines import (
    NOT_FOR_THE_KERNEL,
    can_compile,
    kernel_setting,
    missing_compiler,
)
from torchabc.study import batching
from torchabc.study.batching import Cell
from torchabc.study.folder import ANOTHER, Refusal, claimed, with_same_arguments, write_record
from torchabc.study.identity import argument_fingerprint
from torchabc.study.job import Job, Shard
from torchabc.study.ranks import Ranks

JobRecord = dict[str, Any]  # the content of job.json


@contextlib.contextmanager
def agreed_plan(
    job: Job,
    cells: list[Cell],
    settings: dict[str, Any],
    out: Path,
    asked: bool | None,
    workers: int | None,
    ranks: Ranks,
) -> Iterator[tuple[Job, list[Shard], int]]:
    """The job with `compile` decided, its shards and this rank's workers. It locks the folder.

    `asked` is the user's choice of `compile`, if any.
    """
    with _claimed_by_all(out, settings, asked, ranks) as record:
        records = [each for each in ranks.share(record) if each]
        left: Sequence[Sequence[int]] = []
        if records:
            wanted, left = _recorded_compile(records, out), records[0].get("left_uncompiled", ())
        elif asked is None:
            left = batching.not_worth_compiling(job, cells)
            wanted = len(left) < len(cells)
        else:
            wanted = asked
        reasons = ranks.share(missing_compiler(job.device) if wanted else None)
        lacking = next(filter(None, reasons), None)
        compiled = wanted and bool(records or not lacking)
        if wanted and not compiled:
            can_compile(job.device)  # says why not
        left = left if compiled else []
        job = dataclasses.replace(
            job, compile=compiled, left_uncompiled=frozenset(map(tuple, left))
        )
        if compiled and kernel_setting() == "interpret":
            _refuse_what_the_kernel_cannot_take(job, cells)

        workers = workers or (1 if ranks.size > 1 else batching.paying_workers(job, cells))
        processes = workers * ranks.size
        planned = records[0]["shards"] if records else batching.plan_shards(job, cells, processes)
        shards = [Shard(*shard) for shard in ranks.share(planned)[0]]
        if compiled and lacking and not all(s.finished(out / "state").exists() for s in shards):
            raise Refusal(f"the job in {out} is compiled, and cannot go on because {lacking}")
        for rank in range(ranks.size):  # in turn, because ranks may share a disk
            if rank == ranks.rank and record is None:
                choices = {"compile": compiled, "compile_asked": asked, "left_uncompiled": left}
                write_record(out, settings, **choices, shards=shards)
            ranks.share(None)
        if ranks.rank or not job.has_users_code:
            yield job, shards, workers
            return
        with with_same_arguments(out, lambda: argument_fingerprint(job)):
            yield job, shards, workers


@contextlib.contextmanager
def _claimed_by_all(
    out: Path, settings: dict[str, Any], compile: bool | None, ranks: Ranks
) -> Iterator[JobRecord | None]:
    """Each rank locks its folder and gets its record. A refusal on any rank stops them all."""
    with contextlib.ExitStack() as stack:
        record, refusal = None, None
        try:
            record = stack.enter_context(claimed(out, settings, ranks.rank))
            if record and compile not in (None, record["compile"], record["compile_asked"]):
                raise Refusal(f"{out} holds a job with compile={record['compile']}; {ANOTHER}")
        except Refusal as error:
            refusal = error
        if first := next(filter(None, ranks.share(refusal)), None):
            raise first
        yield record


def _refuse_what_the_kernel_cannot_take(job: Job, cells: list[Cell]) -> None:
    for cell in cells:
        if cell.rows[:2] not in job.left_uncompiled and (why := batching.why_no_kernel(job, cell)):
            raise Refusal(NOT_FOR_THE_KERNEL.format(why))


def _recorded_compile(records: list[JobRecord], out: Path) -> bool:
    if len({record["compile"] for record in records}) > 1:
        raise Refusal(f"the ranks' folders {out} disagree on compile; {ANOTHER}")
    return bool(records[0]["compile"])
