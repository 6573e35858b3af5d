"""Runs shards here, or in worker processes.

The workers are plain subprocesses and not a `multiprocessing` pool, so that a user's script needs
no `__main__` guard, and no worker can outlive its parent.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import torch

from torchabc.colony.history import Trace
from torchabc.study.job import Job, Shard

_SECONDS_TO_SAVE = 20


class WorkerError(RuntimeError):
    """A worker died or raised. What was finished is kept."""


def run_shards(
    job: Job,
    shards: Sequence[Shard],
    folder: Path,
    workers: int,
    on_progress: Callable[[Shard, Trace], None],
    on_finished: Callable[[Shard], None],
) -> None:
    if min(workers, len(shards)) > 1:
        _run_in_workers(job, shards, folder, workers, on_progress, on_finished)
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # as in a worker, so that the count of workers changes no bit
    try:
        for shard in shards:
            job.run(shard, folder, on_progress)
            on_finished(shard)
    finally:
        torch.set_num_threads(threads)


def _run_in_workers(
    job: Job,
    shards: Sequence[Shard],
    folder: Path,
    workers: int,
    on_progress: Callable[[Shard, Trace], None],
    on_finished: Callable[[Shard], None],
) -> None:
    try:
        briefing = cloudpickle.dumps((job, folder))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"workers must be 1: the problems cannot be pickled ({error})") from None
    waiting, unfinished = list(reversed(shards)), len(shards)
    messages: queue.Queue[tuple[_Worker, tuple[Any, ...]]] = queue.Queue()
    crew: list[_Worker] = []
    try:
        for _ in range(min(workers, len(shards))):
            with _ctrl_c_held_back():
                crew.append(_Worker(messages))
            crew[-1].send(briefing)
        while unfinished:
            worker, (kind, *details) = messages.get()
            if kind == "ready" and waiting:
                worker.send(waiting.pop())
            elif kind == "progress":
                on_progress(*details)
            elif kind == "finished":
                unfinished -= 1
                on_finished(*details)
            elif kind == "failed":
                (cause,) = details
                raise cause if isinstance(cause, Exception) else WorkerError(f"a worker {cause}")
    finally:
        for worker in crew:
            worker.process.terminate()  # it saves its checkpoint first
        for worker in crew:
            worker.join()


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A child inherits the block, so Ctrl-C cannot hit it before it has begun to ignore it."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker:
    def __init__(self, messages: "queue.Queue[tuple[_Worker, tuple[Any, ...]]]") -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "torchabc.study.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,  # it was closed
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"},
        )
        threading.Thread(target=self._forward, args=[messages], daemon=True).start()

    def send(self, order: Any) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `_forward` reports the death
            self.process.stdin.write(pickle.dumps(order))
            self.process.stdin.flush()

    def join(self) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_SECONDS_TO_SAVE)
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()

    def _forward(self, messages: "queue.Queue[tuple[_Worker, tuple[Any, ...]]]") -> None:
        assert self.process.stdout is not None
        with self.process.stdout as replies, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                messages.put((self, pickle.load(replies)))
        messages.put((self, ("failed", f"died with status {self.process.wait()}")))
