"""Calls a function of one point in other processes. They import this module, and not torch."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

_CHUNKS_A_WORKER = 4
_function: Callable[[Any], Any]


class Call:
    """A user's function with its further arguments. An error says at which point it arose."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...], name: str) -> None:
        self._function, self._args, self._name = function, args, name

    def __call__(self, point: Any) -> Any:
        try:
            return self._function(point.copy(), *self._args)
        except StopIteration as error:  # it would end the loop over the points, without a word
            raise RuntimeError(f"{self._name} raised StopIteration") from error
        except Exception as error:
            error.add_note(f"{self._name} raised this at the point {point.tolist()!r:.2000}")
            raise


class Pool:
    """Like `map`, for one function. The processes start at the first call, and get it once."""

    def __init__(self, function: Call, workers: int) -> None:
        import cloudpickle

        try:
            self._pickled = cloudpickle.dumps(function)
        except Exception as error:
            raise TypeError(f"workers: fun or args cannot be sent to a process: {error}") from None
        self._workers, self._executor = workers, None

    def __call__(self, points: Sequence[Any]) -> Iterator[Any]:
        import loky

        executor = self._executor or loky.ProcessPoolExecutor(
            self._workers, initializer=_start, initargs=(self._pickled, os.getpid())
        )
        self._executor = executor
        size = max(1, len(points) // (_CHUNKS_A_WORKER * self._workers))
        try:
            yield from executor.map(_call, points, chunksize=size)
        except loky.BrokenProcessPool as error:
            raise RuntimeError(
                "a worker process died while it was evaluating fun. It may have crashed or run out"
                " of memory; with workers=1, the function's own fault shows"
            ) from error

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def _start(pickled: bytes, parent: int) -> None:
    global _function

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent tells us when to stop
    if os.getppid() == parent:
        threading.Thread(target=end_with_parent, daemon=True).start()
    _function = pickle.loads(pickled)


def _call(point: Any) -> Any:
    return _function(point)
