"""Turns a routine that calls a function, as SciPy's do, into one that is asked and told."""

import threading
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from greenlet import getcurrent, greenlet

from torchabc.optimize.auto.answers import Answers, Evaluate, from_table

Work = Callable[[Evaluate], str]  # it returns why it ended


class Told(NamedTuple):
    """The points themselves would take D times the room."""

    checksum: int  # of the points
    table: np.ndarray  # the rest of the `Answers`


class Routine:
    """The answers so far are its whole state: a copy gets there by being told them again."""

    def __init__(self, work: Work) -> None:
        self._work, self.told = work, list[Told]()
        self._paused: _Paused | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_paused": None}

    def tell(self, answers: Answers) -> None:
        self.told.append(Told(zlib.crc32(answers.x.tobytes()), answers.table()))

    def wish(self) -> np.ndarray | str | None:
        """Its next points, or why it has ended. None if it does not ask for what it was told."""
        work, self._paused = self._paused, None  # lost if interrupted
        if work is None or work.thread is not threading.current_thread():
            work = _Paused(self._work)
        for checksum, table in self.told[work.heard :]:
            if isinstance(work.wish, str) or zlib.crc32(work.wish.tobytes()) != checksum:
                return None
            work.tell(from_table(work.wish, table))
        self._paused = work
        return work.wish


class _Paused:
    """The work, waiting in its call of the function. It can go on only in the same thread."""

    def __init__(self, work: Work) -> None:
        self.thread, self.heard, self._stack = threading.current_thread(), 0, greenlet(_serve)
        self.wish: np.ndarray | str = self._stack.switch(work)

    def tell(self, answers: Answers) -> None:
        self._stack.parent, self.heard = getcurrent(), self.heard + 1
        self.wish = self._stack.switch(answers)


def _serve(work: Work) -> str:
    with np.errstate(all="ignore"):
        return work(lambda points: getcurrent().parent.switch(points))
