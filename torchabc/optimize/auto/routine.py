"""Turns a routine that calls a function, as SciPy's do, into one that is asked and told."""

import threading
import weakref
import zlib
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from torchabc.optimize.auto.answers import Answers, Evaluate

Work = Callable[[Evaluate], str]  # it returns why it ended


class Told(NamedTuple):
    """The points themselves would take D times the room."""

    checksum: int  # of the points
    numbers: np.ndarray  # [n, 2 + C]: the rest of the `Answers`


class Routine:
    """The answers so far are its whole state: a copy gets there by being told them again.

    The work runs in a thread, but only while its owner waits for it.
    """

    def __init__(self, work: Work) -> None:
        self._work, self.told = work, list[Told]()
        self._thread: _Thread | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_thread": None}

    def tell(self, answers: Answers) -> None:
        numbers = np.concatenate([np.array(answers[1:3]).T, answers.margins], 1)
        self.told.append(Told(zlib.crc32(answers.x.tobytes()), numbers))

    def wish(self) -> np.ndarray | str | None:
        """Its next points, or why it has ended. None if it does not ask for what it was told."""
        thread, self._thread = self._thread or _Thread(self._work), None  # lost if interrupted
        for checksum, numbers in self.told[thread.heard :]:
            if isinstance(thread.wish, str) or zlib.crc32(thread.wish.tobytes()) != checksum:
                return None
            thread.tell(Answers(thread.wish, numbers[:, 0], numbers[:, 1], numbers[:, 2:]))
        self._thread = thread
        return thread.wish

    def close(self) -> None:
        self._thread = None


class _Abandoned(BaseException):
    pass


class _Thread:
    def __init__(self, work: Work) -> None:
        self._answers, self._wishes = SimpleQueue[Answers | None](), SimpleQueue[Any]()
        given = work, self._answers, self._wishes
        threading.Thread(target=_serve, args=given, name="torchabc descent", daemon=True).start()
        # At exit a thread must stay asleep, or it would run while Python is taken apart.
        weakref.finalize(self, self._answers.put, None).atexit = False
        self.heard = 0
        self._listen()

    def tell(self, answers: Answers) -> None:
        self._answers.put(answers)
        self.heard += 1
        self._listen()

    def _listen(self) -> None:
        self.wish = self._wishes.get()
        if isinstance(self.wish, Exception):
            raise self.wish


def _serve(work: Work, answers: SimpleQueue[Answers | None], wishes: SimpleQueue[Any]) -> None:
    def evaluate(points: np.ndarray) -> Answers:
        wishes.put(points)
        if (told := answers.get()) is None:
            raise _Abandoned
        return told

    try:
        with np.errstate(all="ignore"):
            wishes.put(work(evaluate))
    except _Abandoned:
        pass
    except Exception as error:
        wishes.put(error)
