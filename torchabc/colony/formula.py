"""A function as terms of neighbouring coordinates, and the way to combine them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.colony.reductions import ordered_sum
from torchabc.colony.streams import Draws

Terms = tuple[Tensor, ...]


def add_up(*terms: Tensor) -> Tensor:
    total = ordered_sum(terms[0])
    for more in terms[1:]:
        total = total + ordered_sum(more)
    return total


class Formula(NamedTuple):
    terms: Callable[..., Tensor | Terms]
    combine: Callable[..., Tensor] = add_up
    width: int = 1

    def terms_at(self, window: Sequence[Tensor], j: Tensor) -> Terms:
        found = self.terms(*window, j)
        found = found if isinstance(found, tuple) else (found,)
        for term in found:
            _check_shape("terms", term, window[0].shape, "the shape of its first argument")
        return tuple(term.to(window[0].dtype) for term in found)

    def all_terms(self, x: Tensor) -> Terms:
        count = x.shape[-1] - self.width + 1
        window = [x[..., place : place + count] for place in range(self.width)]
        return self.terms_at(window, torch.arange(count, device=x.device))

    def touched_terms(self, changed: Tensor, count: int) -> tuple[Tensor, int]:
        """The first of the `count` terms to renew after a coordinate has changed, and how many."""
        touched = min(self.width, count)
        if self.width == 1:
            return changed, touched
        return (changed - self.width + 1).clamp(0, count - touched), touched

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        value = self.combine(*terms)
        _check_shape("combine", value, terms[0].shape[:-1], "its arguments without their last axis")
        return value.to(terms[0].dtype)


def _check_shape(name: str, found: Any, shape: Sequence[int], meaning: str) -> None:
    if not isinstance(found, Tensor) or found.shape != shape:
        actual = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(f"{name} must return a tensor {list(shape)}, {meaning}, not {actual}")


def with_noise(value: Tensor, noise: Draws) -> Tensor:
    return value + noise[0].to(value.dtype) if noise else value
