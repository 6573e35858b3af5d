"""Convergence over runs, as arrays for TensorBoard and for figures."""

import numpy as np

from torchabc.colony.history import Trace


def usable(trace: Trace) -> np.ndarray:
    """Values [runs, marks], with NaN where a run has no finite, feasible best yet."""
    values = trace.value.double().numpy()
    return np.where(np.isfinite(values) & (trace.violation.numpy() == 0), values, np.nan)


def quartiles(values: np.ndarray) -> np.ndarray:
    """The lower quartile, median and upper quartile of each column, leaving out NaN."""
    # np.nanquantile gives the same, but loops over the columns in Python.
    ordered = np.sort(values, axis=0)
    last = np.maximum((~np.isnan(values)).sum(0) - 1, 0)
    rank = np.outer([0.25, 0.5, 0.75], last)
    below, above = (
        np.take_along_axis(ordered, side(rank).astype(int), 0) for side in (np.floor, np.ceil)
    )
    return np.asarray(below + (above - below) * (rank % 1))


def log_distance(values: np.ndarray, optimum: float) -> np.ndarray:
    """log10 of the distance from the optimum, for values [runs, marks].

    A distance of 0 is drawn at the optimum's rounding error. For an optimum of 0 that is 1e-16,
    or the least distance that the run had reached before, if that is lower.
    """
    distance = np.abs(values - optimum)
    if optimum:
        return np.asarray(np.log10(np.maximum(distance, np.spacing(abs(optimum)))))
    least_so_far = np.fmin.accumulate(np.where(distance > 0, distance, 1e-16), axis=1)
    return np.asarray(np.log10(np.where(distance == 0, least_so_far, distance)))
