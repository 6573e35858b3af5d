"""Runs shards here, or in worker processes."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

import torch

from torchabc.colony.history import Trace
from torchabc.files import write_atomically
from torchabc.optimize.driver import WATCH_SECONDS
from torchabc.optimize.tensor_file import read_tensor_file
from torchabc.processes import Pool, WorkerError, reporting_deaths
from torchabc.study.folder import Refusal
from torchabc.study.job import SHARD_KIND, Job, Shard, ShardResult

_SECONDS_TO_SAVE = 20


def run_shards(
    job: Job,
    shards: Sequence[Shard],
    folder: Path,
    workers: int,
    on_progress: Callable[[Shard, Trace], None],
    on_finished: Callable[[Shard], None],
) -> None:
    workers = min(workers, len(shards))
    if workers <= 1:
        for shard in shards:
            job.run(shard, folder, on_progress)
            on_finished(shard)
        return
    pool = Pool(functools.partial(_run_in_worker, job, folder), workers, {"OMP_NUM_THREADS": "1"})
    waiting, running = list(reversed(shards)), dict[Future[None], Shard]()
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                running[pool.submit(waiting[-1])] = waiting[-1]
                waiting.pop()
            for future in wait(running, WATCH_SECONDS, FIRST_COMPLETED).done:
                with reporting_deaths():
                    future.result()
                on_finished(running.pop(future))
            for shard in running.values():
                with contextlib.suppress(OSError):  # there is no news yet, or it is being replaced
                    news = read_tensor_file(_progress_file(shard, folder), SHARD_KIND)
                    on_progress(shard, ShardResult.of(news).trace)
    finally:
        pool.ask_to_stop()  # they save their checkpoints, if they have got anywhere
        begun = [each for each, shard in running.items() if _progress_file(shard, folder).exists()]
        try:
            wait(begun, _SECONDS_TO_SAVE)
        finally:
            pool.close()
        for shard in shards:
            _progress_file(shard, folder).unlink(missing_ok=True)


def _progress_file(shard: Shard, folder: Path) -> Path:
    """A queue would do, but a worker that is killed while writing to one blocks its reader."""
    return shard.checkpoint(folder).with_suffix(".progress")


def _run_in_worker(job: Job, folder: Path, shard: Shard) -> None:
    def report(shard: Shard, trace: Trace) -> None:
        news = ShardResult(torch.empty(0), trace, torch.empty(0)).to_bytes("")
        with contextlib.suppress(PermissionError):  # Windows, while the parent reads it
            write_atomically(_progress_file(shard, folder), news)

    try:
        job.run(shard, folder, report)
    except (OSError, Refusal, torch.OutOfMemoryError):
        raise
    except Exception:
        raise WorkerError(f"a worker raised an error:\n{traceback.format_exc()}") from None
