"""What the commands print, and their exit statuses."""

import contextlib
import io
import logging
import shlex
import sys
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from torchabc.reports.tables import Table

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED = 1, 2, 3, 130
_RESUME = "What was finished is kept: the same command with the same --out goes on from there."
_OUT_OF_MEMORY = (
    "the GPU ran out of memory. To go on in the same --out, free some of it, lower --workers, or"
    " add --device cpu. To start anew, lower --runs or --sources."
)

log = logging.getLogger("torchabc")


def set_up_streams() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a narrow encoding must not lose a result
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    log.addHandler(handler)
    log.propagate = False


def _stop(status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(status)


@contextlib.contextmanager
def bad_input() -> Iterator[None]:
    """Around the checks before any work."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        _stop(BAD_INPUT, f"error: {error}")
    except KeyboardInterrupt:
        _stop(INTERRUPTED, "Interrupted.")


@contextlib.contextmanager
def running() -> Iterator[None]:
    import torch

    from torchabc.study.folder import Refusal
    from torchabc.study.pool import WorkerError

    try:
        yield
    except Refusal as error:
        _stop(BAD_INPUT, f"error: {error}")
    except torch.OutOfMemoryError:
        _stop(FAILED, f"error: {_OUT_OF_MEMORY}")
    except (OSError, WorkerError) as error:
        _stop(FAILED, f"error: {error}\n{_RESUME}")
    except KeyboardInterrupt:
        _stop(INTERRUPTED, f"Interrupted. {_RESUME}")


def present(blocks: Sequence["str | Table"], warnings: Sequence[str], folder: Path) -> None:
    for warning in warnings:
        log.warning("%s", warning)
    print()
    for block in blocks:
        print(textwrap.fill(block, 100) + "\n" if isinstance(block, str) else block.text())
    print(f"Report: {folder / 'report.html'}")
    if (folder / "tensorboard").is_dir():
        print(f"Curves: tensorboard --logdir {shlex.quote(str(folder))}")
