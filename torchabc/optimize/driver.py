"""Runs a search to its end, with checkpoints, reports and the callback on the way."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

import torch

from torchabc.colony.engine import Engine
from torchabc.colony.replay import Replayer
from torchabc.optimize.checkpoint import save_checkpoint
from torchabc.optimize.result import Result
from torchabc.optimize.search import Search

CHECKPOINT_SECONDS = 30.0
WATCH_SECONDS = 1.0

# Called now and then, and with `last` true at the end.
Watcher = Callable[[Search, bool], None]


@torch.no_grad()
def drive(
    search: Search,
    checkpoint: Path | None = None,
    watchers: Sequence[Watcher] = (),
    callback: Callable[[Result], Any] | None = None,
    save_at_end: bool = True,
) -> Result:
    engine = search.engine
    guard = _SignalGuard(engine)
    try:
        with guard.installed() if checkpoint else contextlib.nullcontext():
            _loop(search, checkpoint, watchers, callback, guard)
    except BaseException:
        if checkpoint and engine.evals and not engine.changing:
            save_checkpoint(checkpoint, search)
        raise
    if checkpoint and save_at_end:
        save_checkpoint(checkpoint, search)
    for watch in watchers:
        watch(search, True)
    return search.result(unfinished="The callback stopped the search.")


def _loop(
    search: Search,
    checkpoint: Path | None,
    watchers: Sequence[Watcher],
    callback: Callable[[Result], Any] | None,
    guard: "_SignalGuard",
) -> None:
    engine, replayer = search.engine, Replayer(search.engine)
    saved_at = watched_at = time.monotonic()
    done = engine.done
    while not done:
        replayed = replayer.advance()
        at_mark = search.recording.update()
        guard.raise_deferred()
        # With a target `done` waits for the device, so replays ask only at the marks.
        done = (at_mark or not replayed) and engine.done
        cycle_ended = engine.between_cycles and engine.evals > engine.opening_evals
        if callback and (cycle_ended or done) and callback(search.result()):
            return
        now = time.monotonic()
        if at_mark and now - watched_at >= WATCH_SECONDS:
            watched_at = now
            for watch in watchers:
                watch(search, False)
        if checkpoint and now - saved_at >= CHECKPOINT_SECONDS:
            save_checkpoint(checkpoint, search)
            saved_at = time.monotonic()


class _SignalGuard:
    """Lets Ctrl-C and SIGTERM through only while the engine's state is whole enough to save."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._deferred: BaseException | None = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        # Handlers that the host program has set are left alone.
        defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        on_main = threading.current_thread() is threading.main_thread()
        ours = [name for name in defaults if on_main and signal.getsignal(name) == defaults[name]]
        for name in ours:
            signal.signal(name, self._handle)
        try:
            yield
        finally:
            for name in ours:
                signal.signal(name, defaults[name])  # type: ignore[arg-type]

    def raise_deferred(self) -> None:
        if self._deferred is not None:
            raise self._deferred

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._deferred = (
            KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        )
        if not self._engine.changing:
            self.raise_deferred()
