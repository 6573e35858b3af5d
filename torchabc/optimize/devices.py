"""Choosing a device, and what fits on it."""

from typing import Any

import torch

from torchabc.colony.history import MOST_MARKS
from torchabc.colony.variant import Needs, Variant, redirects
from torchabc.machine import free_memory
from torchabc.optimize.problem import Problem


def resolve_device(device: Any) -> torch.device:
    if device is None:
        device = torch.get_default_device()
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}")
    if chosen.type == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(f"device {device} is not available: PyTorch finds no CUDA GPU here")
        if (chosen.index or 0) >= torch.cuda.device_count():
            count = torch.cuda.device_count()
            raise ValueError(f"device {device} is not available: there are {count} CUDA GPUs")
    return chosen


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return free_memory()


def bytes_per_run(
    fun: Any, variant: Variant, needs: Needs, sources: int, dim: int, dtype: torch.dtype
) -> int:
    """An estimate of the peak. It cannot know what a user's own function allocates."""
    per_point = fun.numbers_per_point() if isinstance(fun, Problem) else 6 * dim
    if redirects(variant):
        per_point += 4 * sources  # it may compare each source with every other
    # A variant that moves whole vectors holds several of them a bee, and copies of its memory.
    learning = 6 * needs.memory_bytes + 8 * 10 * sources * dim * bool(needs.words)
    return (
        learning + sources * ((2 * dim + per_point) * dtype.itemsize + 60 * 8) + MOST_MARKS * 4 * 8
    )


def gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
