"""Reads what users' functions return, and what is told to a `Colony`."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.reductions import ordered_sum
from torchabc.optimize.bounds import as_numbers, real_array
from torchabc.optimize.equality_scale import SpreadWatch

_ONE_OBJECTIVE = (
    "A search wants one value for each point. For a trade-off between objectives, keep one and"
    " limit the others, as examples/trade_off.py does."
)


class ValueReader:
    """Turns what `name` gave for some points into a tensor [runs, points]."""

    def __init__(self, name: str, hint: str = "") -> None:
        self.name, self._hint = name, hint
        self.spread_watch: SpreadWatch | None = None  # for equalities with the default tolerance

    def __call__(self, returned: Any, points: Tensor) -> Tensor:
        values = self.as_tensor(returned)
        if values.shape != points.shape[:2]:
            stacked = points.shape[:2] in (values.shape[:2], values.shape[1:]) and values.ndim == 3
            several = (
                stacked and values.shape != points.shape and values.numel() > points[..., 0].numel()
            )
            raise ValueError(
                f"{self.name} must give a value for each point: expected shape"
                f" {list(points.shape[:2])}, [runs, points], but got {list(values.shape)}."
                f" {_ONE_OBJECTIVE if several else self._hint}".rstrip()
            )
        if values.dtype != points.dtype or values.device != points.device:
            values = values.to(points.device, points.dtype)
        return values.contiguous()

    def of_one_point(self, returned: Any) -> np.ndarray:
        answer = self._as_array(returned)
        if answer.size != 1:
            shape = list(answer.shape)
            raise ValueError(
                f"with vectorized=False, {self.name} must return one number, not shape {shape}."
                + f" {_ONE_OBJECTIVE}" * (answer.size > 1)
            )
        return answer.ravel()

    @property
    def is_watching(self) -> bool:
        """Whether `watch` still wants to see the values of each step."""
        return self.spread_watch is not None and not self.spread_watch.is_done

    def watch(self, returned: Any, points: Tensor, skipped: Tensor | None = None) -> None:
        """Refuse equalities that are too small for the tolerance. `skipped` masks some points."""
        assert self.spread_watch is not None
        values = torch.atleast_3d(self.as_tensor(returned)).to(points.device, torch.float64)
        if skipped is not None:
            values = values.masked_fill(skipped.unsqueeze(2), math.nan)
        self.spread_watch.note(points, values)

    def _as_array(self, returned: Any) -> np.ndarray:
        if (answer := real_array(returned)) is None:
            raise TypeError(f"{self.name} must return real numbers, not {returned!r:.80}")
        return answer

    def as_tensor(self, returned: Any) -> Tensor:
        if isinstance(returned, Tensor) and not returned.is_complex():
            return returned.detach() if returned.requires_grad else returned
        return as_numbers(f"the values from {self.name}", returned)


class ViolationReader(ValueReader):
    """The same for constraints: the sum of each point's positive ones."""

    # If set, it gives the values [runs, points, C] in place of their sum. A descent needs them.
    itemises = False

    def __call__(self, returned: Any, points: Tensor) -> Tensor:
        self._refuse_booleans(returned)
        limits = self.as_tensor(returned)
        if limits.shape[:2] != points.shape[:2] or limits.ndim > 3:
            runs, count = points.shape[:2]
            raise ValueError(
                f"{self.name} must give shape [{runs}, {count}, C] or [{runs}, {count}], that is"
                f" [runs, points, C], but got {list(limits.shape)}. {self._hint}".rstrip()
            )
        limits = limits.to(points.device, torch.float64)
        sides = self._sides(limits) if limits.numel() else (limits,)
        if self.itemises and not limits.numel():
            return limits.new_full((*limits.shape[:2], 1), -math.inf)
        if self.itemises:
            return torch.cat([torch.atleast_3d(side) for side in sides], 2)
        return violation_of(functools.reduce(torch.maximum, sides), points.dtype)

    def of_one_point(self, returned: Any) -> np.ndarray:
        self._refuse_booleans(returned)
        answer = self._as_array(returned)
        if answer.ndim > 1 and answer.size > 1:
            raise ValueError(
                f"{self.name} must return a number or a vector for one point, not shape"
                f" {list(answer.shape)}. A function of one point cannot tell the runs apart, so a"
                " limit for each run needs vectorized=True."
            )
        return answer.ravel()

    def _sides(self, limits: Tensor) -> tuple[Tensor, ...]:
        """How far beyond each side of its range each value is."""
        return (limits,)

    def _refuse_booleans(self, returned: Any) -> None:
        if _holds_booleans(returned):
            raise TypeError(
                f"{self.name} must return numbers, not true or false. A point is feasible where"
                " every value is at most 0: for x[..., 0] >= 2, return 2 - x[..., 0]"
            )


class RangeReader(ViolationReader):
    """For values between `low` and `high`, or within `tolerance` of them where they are equal."""

    def __init__(self, name: str, low: Any, high: Any, tolerance: float, hint: str = "") -> None:
        super().__init__(name, hint)
        try:
            low, high = torch.broadcast_tensors(as_numbers("lb", low), as_numbers("ub", high))
        except RuntimeError:
            raise ValueError(f"{name}: lb and ub have different lengths") from None
        equal = low == high
        if low.ndim > 1 or not (low <= high).all() or (equal & low.isinf()).any():
            raise ValueError(f"{name}: lb and ub must be numbers or vectors with lb <= ub")
        self._range = torch.stack([low, high, equal.double() * tolerance]).view(3, -1)

    @property
    def is_equality(self) -> Tensor:
        """A mask of the values whose two limits are the same, or one entry for them all."""
        return self._range[0] == self._range[1]

    def _sides(self, limits: Tensor) -> tuple[Tensor, ...]:
        self._range = self._range.to(limits.device)
        (low, high, slack), limits = (
            self._range,
            limits if limits.ndim == 3 else limits.unsqueeze(2),
        )
        if len(low) not in (1, limits.shape[2]):
            raise ValueError(
                f"{self.name} gave {limits.shape[2]} values, but has {len(low)} limits"
            )
        # Infinity is not beyond an infinite limit, though their difference is NaN.
        below = torch.where(limits == low, 0, low - limits)
        return below - slack, torch.where(limits == high, 0, limits - high) - slack

    def _refuse_booleans(self, returned: Any) -> None:
        if _holds_booleans(returned):
            raise TypeError(
                f"{self.name} must return numbers, not true or false: for a == b, return a - b"
            )


def violation_of(margins: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum of each point's positive margins, [runs, points, C] or [runs, points]."""
    if margins.ndim == 3 and not margins.shape[2]:
        return margins.new_zeros(margins.shape[:2], dtype=dtype)
    excess = margins.clamp_min(0).contiguous()
    total = ordered_sum(excess) if excess.ndim == 3 else excess
    if dtype == total.dtype:
        return total
    # Rounding to float32 must not turn a tiny violation into none.
    return torch.where(total > 0, total.clamp_min(torch.finfo(dtype).tiny), total).to(dtype)


def equality_reader(tolerance: float, hint: str = "") -> RangeReader:
    return RangeReader("equalities", 0.0, 0.0, tolerance, hint)


def _holds_booleans(returned: Any) -> bool:
    if isinstance(returned, list | tuple):
        return any(map(_holds_booleans, returned))
    if isinstance(returned, np.ndarray) and returned.dtype.hasobject:
        return _holds_booleans(returned.tolist())
    dtype = getattr(returned, "dtype", None)
    return isinstance(returned, bool) or dtype is torch.bool or getattr(dtype, "kind", "") == "b"
