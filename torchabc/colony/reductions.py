"""Sums and products whose bits do not depend on what else is in the batch."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchabc.colony.tracing import is_tracing

# From this length on, torch shares one row among threads.
_THREADED_LENGTH = 2**15
_LANES = 8


def ordered_sum(x: Tensor, dim: int = -1) -> Tensor:
    if dim == -1 and _suits_lanes(x):
        return _by_lanes(torch.add, x, 0.0)
    return x.sum(dim) if _torch_keeps_order(x, dim) else fold(torch.add, x, dim)


def ordered_product(x: Tensor) -> Tensor:
    if _suits_lanes(x):
        return _by_lanes(torch.mul, x, 1.0)
    return x.prod(-1) if _torch_keeps_order(x, -1) else fold(torch.mul, x, -1)


def _suits_lanes(x: Tensor) -> bool:
    return is_tracing() and x.device.type == "cpu" and _LANES <= x.shape[-1] <= 8 * _LANES


def _by_lanes(combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, neutral: float) -> Tensor:
    """Whole vectors first, then their lanes one by one.

    For a short row, Inductor's own reduction spends most of its time on the partial last vector
    and on folding the lanes.
    """
    length = x.shape[-1]
    vectors = [x[..., start : start + _LANES] for start in range(0, length - _LANES + 1, _LANES)]
    if left := length % _LANES:
        unseen = torch.arange(_LANES, device=x.device) >= _LANES - left
        vectors.append(torch.where(unseen, x[..., -_LANES:], neutral))
    lanes = functools.reduce(combine, vectors).contiguous()
    lanes = lanes.as_strided(lanes.shape, lanes.stride())  # makes Inductor store them
    return functools.reduce(combine, lanes.unbind(-1))


def fold(combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
    """Reduce by halves with elementwise operations, whose order no device can change."""
    leftovers = []
    while (length := x.shape[dim]) > 1:
        half = length // 2
        if length % 2:
            leftovers.append(x.narrow(dim, length - 1, 1))
        x = combine(x.narrow(dim, 0, half), x.narrow(dim, half, half))
    for leftover in leftovers:
        x = combine(x, leftover)
    return x.squeeze(dim)


def _torch_keeps_order(x: Tensor, dim: int) -> bool:
    # CUDA picks its order from the whole shape. So does the CPU, except along contiguous rows.
    if x.device.type != "cpu":
        return False
    return is_tracing() or (dim == -1 and x.stride(-1) == 1 and x.shape[-1] < _THREADED_LENGTH)
