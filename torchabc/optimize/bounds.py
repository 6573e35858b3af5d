"""From the bounds that users write to the box that the engine searches."""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.space import LogScale, Space


def as_numbers(name: str, given: Any) -> Tensor:
    """A float64 copy on the CPU of a tensor, an array or nested lists."""
    if isinstance(given, Tensor) and not given.is_complex():
        return given.detach().to("cpu", torch.float64, copy=True)
    if (array := real_array(given)) is None:
        raise TypeError(f"{name} must be real numbers in rows of equal length, not {given!r:.80}")
    return torch.from_numpy(array)


def real_array(given: Any) -> np.ndarray | None:
    """A new float64 array, or None if these are no real numbers in rows of equal length."""
    try:
        array = np.asarray(_for_numpy(given))
    except (TypeError, ValueError, RecursionError):
        return None
    return array.astype(np.float64) if array.dtype.kind in "biuf" else None


def _for_numpy(given: Any) -> Any:
    """NumPy would show the number behind a mask, and has no type for a bfloat16 or for 30!."""
    if isinstance(given, float):
        return given
    if isinstance(given, Tensor) and not given.is_complex():
        return given.detach().to("cpu", torch.float64).numpy()
    if isinstance(given, Real | Decimal):
        try:
            return float(given)
        except OverflowError:
            return -math.inf if given < 0 else math.inf
    if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "biuf":
        return np.ma.filled(given.astype(np.float64), math.nan)
    if isinstance(given, np.ndarray) and given.dtype.hasobject:
        return _for_numpy(given.tolist())
    if isinstance(given, list | tuple) and not all(type(item) is float for item in given):
        return [_for_numpy(item) for item in given]
    return given


def read_bounds(bounds: Any) -> Tensor:
    """Checked bounds [D, 2], in float64 on the CPU."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub), axis=-1)
    elif isinstance(bounds, zip):
        bounds = list(bounds)
    pairs = as_numbers("bounds", bounds)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            f"bounds must be a (low, high) pair for each variable, [D, 2], not {list(pairs.shape)}"
        )
    low, high = pairs.unbind(1)
    _refuse(~pairs.isfinite().all(1), pairs, "must be finite")
    _refuse(low > high, pairs, "are reversed")
    return pairs


def build_space(
    bounds: Tensor, integrality: Any, device: torch.device, dtype: torch.dtype
) -> Space:
    low, high = bounds.unbind(1)
    integer = read_mask("integrality", integrality, len(bounds))
    if integer is not None:
        low, high = torch.where(integer, low.ceil(), low), torch.where(integer, high.floor(), high)
        _refuse(low > high, bounds, "hold no whole number, which integrality asks for")
    inner_low, inner_high = _round_inward(low, high, dtype)
    _refuse(~(inner_high - inner_low).isfinite(), bounds, f"are too far apart for {dtype}")
    outside = (inner_low < bounds[:, 0]) | (inner_high > bounds[:, 1])
    _refuse(outside & (bounds[:, 0] < bounds[:, 1]), bounds, f"hold no number of {dtype}")
    free = (inner_low < inner_high).nonzero().flatten()
    return Space(
        inner_low.to(device),
        inner_high.to(device),
        None if integer is None else integer.to(device),
        free.to(device) if 0 < len(free) < len(bounds) else None,
    )


def _round_inward(low: Tensor, high: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """In float32 the nearest number may lie outside; it is kept where none lies inside."""
    near_low, near_high = low.to(dtype, copy=True), high.to(dtype, copy=True)
    up = torch.full_like(near_low, math.inf)
    inner_low = torch.where(near_low < low, near_low.nextafter(up), near_low)
    inner_high = torch.where(near_high > high, near_high.nextafter(-up), near_high)
    fits = (inner_low <= inner_high) & near_low.isfinite() & near_high.isfinite()
    return torch.where(fits, inner_low, near_low), torch.where(fits, inner_high, near_high)


def build_scale(bounds: Tensor, log_scale: Any, space: Space) -> LogScale | None:
    mask = read_mask("log_scale", log_scale, len(bounds))
    if mask is None:
        return None
    _refuse(mask & (space.low.cpu() <= 0), bounds, "must be positive, which log_scale asks for")
    return LogScale.over(space, mask.to(space.low.device))


def read_mask(name: str, given: Any, dim: int) -> Tensor | None:
    if given is None:
        return None
    mask = as_numbers(name, given)
    if mask.shape not in ((), (dim,)) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(f"{name} must be {dim} true or false values, one for each coordinate")
    return mask.bool().expand(dim).contiguous() if mask.any() else None


def _refuse(wrong: Tensor, bounds: Tensor, fault: str) -> None:
    if wrong.any():
        coordinate = int(wrong.nonzero()[0])
        low, high = bounds[coordinate].tolist()
        raise ValueError(f"bounds of coordinate {coordinate} {fault}: ({low}, {high})")
