"""The memory that this process may use.

A container or a batch system limits it through control groups. There are two versions of those,
and a limit may stand on the process's own group or on any above it.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def free_memory() -> int:
    try:
        import psutil

        free = int(psutil.virtual_memory().available)
    except ImportError:  # the self-check runs where only torch and NumPy are installed
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for group in _groups():
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such limit, or "max"
                free = min(free, int((group / name).read_text()))
    return free


def _groups() -> Iterator[Path]:
    """The folder of this process's group, and those above it."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # version 2 names none
                place = PurePosixPath(own.lstrip("/"))
                yield from (_GROUPS / controllers / each for each in (place, *place.parents))
