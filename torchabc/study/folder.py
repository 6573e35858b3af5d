"""An output folder: it belongs to one job, and only one process at a time writes to it."""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchabc.files import write_atomically

FORMAT_VERSION = 1
_RECORD = "job.json"
_OUTPUTS = (
    "results.csv",
    "schedule.csv",
    "reference.csv",
    "summary.json",
    "report.html",
    "table.md",
    "table.tex",
    "figures",
    "tensorboard",
    "state",
)


class Refusal(ValueError):
    """The folder cannot be used for this job. Nothing in it was changed."""


def new_folder(command: str) -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        path = Path("runs", f"{command}-{stamp}" + f"-{attempt}" * (attempt > 1))
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path


@contextlib.contextmanager
def claimed(path: Path, settings: dict[str, Any], rank: int = 0) -> Iterator[dict[str, Any] | None]:
    """Lock the folder, and give the record of the job that it already holds, if any."""
    _stored_record(path, settings, strict=rank == 0)  # refuse before even a lock is written
    path.mkdir(parents=True, exist_ok=True)
    # The system frees such a lock when its holder dies, so it is never stale.
    lock = FileLock(path / (f".lock-{rank}" if rank else ".lock"))
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise Refusal(
            f"{path} is in use by another job; wait for it, or choose another --out"
        ) from None
    try:
        yield _stored_record(path, settings, strict=rank == 0)
    finally:
        lock.release()


def write_record(path: Path, settings: dict[str, Any], **more: Any) -> None:
    write_json(path / _RECORD, {"format_version": FORMAT_VERSION, "settings": settings, **more})


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(
        path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n"
    )


def _stored_record(path: Path, settings: dict[str, Any], strict: bool) -> dict[str, Any] | None:
    if not (path / _RECORD).exists():
        if strict and (taken := [name for name in _OUTPUTS if (path / name).exists()]):
            raise Refusal(f"{path} holds {taken[0]} but no {_RECORD}; choose another --out")
        return None
    try:
        record = json.loads((path / _RECORD).read_bytes())
        version, stored = record["format_version"], dict(record["settings"])
    except (ValueError, KeyError, TypeError):
        raise Refusal(f"{path / _RECORD} is damaged or not ours; choose another --out") from None
    if version != FORMAT_VERSION:
        raise Refusal(f"{path} has format version {version}; upgrade torchabc to open it")
    for name, value in json.loads(json.dumps(settings)).items():
        if stored.get(name) != value:
            difference = f"{name} was {stored.get(name)}, and is now {value}"
            if name.endswith("fingerprint"):
                difference = f"the {name.removesuffix('_fingerprint')} changed"
            raise Refusal(
                f"{path} holds a job with other settings: {difference}; choose another --out"
            )
    return record
