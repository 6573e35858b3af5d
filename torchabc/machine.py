"""The memory and the cores that this process may use.

A container or a batch system limits them through control groups. There are two versions of those,
and a limit may stand on the process's own group or on any above it.
"""

import contextlib
import math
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
    for group in _groups("memory"):
        free = min(
            [free, *_numbers(group, "memory.max"), *_numbers(group, "memory.limit_in_bytes")]
        )
    return free


def usable_cores() -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for group in _groups("cpu"):
        quota = _numbers(group, "cpu.max") or _numbers(
            group, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if quota and quota[0] > 0:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """The folder of this process's group, and those above it."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # version 2 names none
                place = PurePosixPath(own.lstrip("/"))
                yield from (_GROUPS / controllers / each for each in (place, *place.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    try:
        return [int(word) for file in files for word in (group / file).read_text().split()]
    except (OSError, ValueError):  # no such limit, or "max"
        return []
