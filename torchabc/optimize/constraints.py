"""From the constraints that users write, SciPy's objects among them, to objectives."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.reductions import ordered_sum
from torchabc.colony.streams import Draws
from torchabc.optimize.all_at_once import HINT
from torchabc.optimize.bounds import as_numbers
from torchabc.optimize.one_by_one import OneByOne
from torchabc.optimize.returned import RangeReader, ValueReader, ViolationReader, equality_reader

log = logging.getLogger("torchabc")


def constraint_parts(
    constraints: Any,
    equalities: Any,
    wrap: Callable[[Callable[..., Any], ValueReader], Objective],
    remember: bool,
    options: SearchOptions,
) -> Iterator[tuple[Objective, bool]]:
    """Each with whether it holds an equality. `wrap` makes an objective of a plain function."""
    tolerance = options.equality_tolerance
    for name, given in _listed("constraints", constraints):
        if not (hasattr(given, "lb") and hasattr(given, "ub")):
            _check_function(name, given, "or one of SciPy's constraint objects")
            yield wrap(given, ViolationReader(name, HINT)), False
            continue
        read = RangeReader(name, given.lb, given.ub, tolerance)
        if np.any(getattr(given, "keep_feasible", False)):
            log.warning("%s: keep_feasible has no effect; see evaluate_infeasible=False.", name)
        part: Objective
        if hasattr(given, "fun"):
            part = OneByOne(given.fun, read, remember=remember)
        else:
            part = _Linear(_matrix(name, given, options), read)
        yield part, bool(np.any(np.equal(given.lb, given.ub)))
    for name, given in _listed("equalities", equalities):
        _check_function(name, given, "(SciPy's objects go in constraints)")
        yield wrap(given, equality_reader(tolerance, HINT)), True


def _listed(name: str, given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, list | tuple):
        return [(f"{name}[{place}]", each) for place, each in enumerate(given)]
    return [] if given is None else [(name, given)]


def _check_function(name: str, given: Any, others: str) -> None:
    if isinstance(given, Mapping):  # its "ineq" means the opposite of ours
        raise TypeError(
            f"{name} must be a function {others}, not a dict. For SciPy's"
            ' {"type": "ineq", "fun": g}, write NonlinearConstraint(g, 0, inf)'
        )
    if not callable(given):
        raise TypeError(f"{name} must be a function {others}, not {type(given).__name__}")


def _matrix(name: str, given: Any, options: SearchOptions) -> Tensor | None:
    """None for `Bounds`, which limit the variables themselves."""
    matrix, rows = None, options.dim
    if hasattr(given, "A"):
        matrix = as_numbers(
            f"{name}.A", given.A.toarray() if hasattr(given.A, "toarray") else given.A
        )
        matrix = torch.atleast_2d(matrix).to(options.device)
        if matrix.shape[1:] != (options.dim,) or not matrix.isfinite().all():
            raise ValueError(
                f"{name}: A must be finite, with a column for each of the {options.dim} variables,"
                f" but has shape {list(matrix.shape)}"
            )
        rows = len(matrix)
    if (count := np.broadcast(given.lb, given.ub).size) not in (1, rows):
        raise ValueError(f"{name}: lb and ub must have {rows} entries, not {count}")
    return matrix


class _Linear(Objective):
    replayable = True
    torch_code = ()

    def __init__(self, matrix: Tensor | None, read: RangeReader) -> None:
        self._matrix, self._read = matrix, read

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        values = points.double()
        if self._matrix is not None:  # a matrix product would give other bits in another batch
            values = torch.stack([ordered_sum(values * row) for row in self._matrix], dim=2)
        return Scores(self._read(values, points))
