"""The progress bar and the TensorBoard log of a single search."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from torchabc.optimize.driver import Watcher
from torchabc.optimize.search import Search

if TYPE_CHECKING:
    from rich.progress import Progress


def on_terminal() -> bool:
    return sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()


def make_progress_bar(disable: bool = False) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    return Progress(
        *columns,
        console=Console(stderr=True),
        refresh_per_second=2,
        redirect_stdout=False,
        disable=disable,
    )


@contextlib.contextmanager
def showing_progress(search: Search) -> Iterator[Watcher]:
    with make_progress_bar() as bar:
        task = bar.add_task("Searching", total=search.options.max_evals)
        yield lambda search, last: bar.update(task, completed=search.state.evals)


@contextlib.contextmanager
def logging_to(folder: Path, label: str, optimum: float | None) -> Iterator[Watcher]:
    from torchabc.optimize.events import EventWriter, activity_curves, spread_names, value_curves

    def watch(search: Search, last: bool) -> None:
        trace, options = search.trace(up_to_now=last).cpu(), search.options
        curves = value_curves(label, trace, options.maximize, optimum)
        writer.write(trace.evals, curves | activity_curves(label, trace, options))

    with contextlib.closing(EventWriter(folder)) as writer:
        writer.write_bands(spread_names(label, "value", optimum))
        yield watch
