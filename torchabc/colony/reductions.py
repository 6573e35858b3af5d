"""Sums and products whose bits do not depend on what else is in the batch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

# From this length on, torch shares one row among threads.
_THREADED_LENGTH = 2**15


def ordered_sum(x: Tensor, dim: int = -1) -> Tensor:
    return x.sum(dim) if _torch_keeps_order(x, dim) else fold(torch.add, x, dim)


def ordered_product(x: Tensor) -> Tensor:
    return x.prod(-1) if _torch_keeps_order(x, -1) else fold(torch.mul, x, -1)


def fold(combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
    """Reduce by halves with elementwise operations, whose order no device can change."""
    if has_torch_function((x,)):  # so that the fused path sees one reduction, not its many steps
        return handle_torch_function(fold, (x,), combine, x, dim)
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
    return x.is_cpu and dim == -1 and x.stride(-1) == 1 and x.shape[-1] < _THREADED_LENGTH
