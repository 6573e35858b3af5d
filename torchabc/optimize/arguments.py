"""The arguments of a search. Every list of them, for Python or for a file, comes from here."""

# ruff: noqa: RUF009

import dataclasses
import enum
import os
from collections.abc import Callable, Iterable
from typing import Any

import torch

from torchabc.colony.variant import Variant
from torchabc.optimize.one_by_one import Workers
from torchabc.optimize.result import Result


class Use(enum.Flag):
    """Where an argument counts, besides in `minimize`."""

    COLONY = enum.auto()  # `Colony` takes it
    PROBLEM = enum.auto()  # a problem of `compare` takes it
    SHARED = enum.auto()  # so does `compare` itself, for all its problems
    SETTING = enum.auto()  # a checkpoint holds it as it is, and resumes only with the same
    LATER = enum.auto()  # version 1 of the formats may lack it, which stands for the default


def _argument(default: Any, uses: Use) -> Any:
    return dataclasses.field(default=default, metadata={"uses": uses})


def names_for(use: Use) -> list[str]:
    """Those that have all of these uses."""
    fields = dataclasses.fields(Arguments)
    return [field.name for field in fields if use in field.metadata.get("uses", Use(0))]


_SHARED = Use.PROBLEM | Use.SHARED
_SEARCH = Use.COLONY | _SHARED | Use.SETTING


@dataclasses.dataclass(frozen=True)
class Arguments:
    """Search for the {best} value of `fun` with independent runs of a bee colony.

    Args:
        fun: Maps points [runs, points, D] to values [runs, points]; row k is always run k.
            Or a problem that carries its own bounds.
        bounds: D (low, high) pairs, an array or tensor [D, 2], or `scipy.optimize.Bounds`.
        algorithm: A name, a text form such as "msabc:switch=random", or a `Variant`. By
            default it is "waggle"; "auto" with `vectorized=False`; and "msabc" for a function of
            `benchmarks.get`, a `Separable` or a cascade. `result.algorithm` says which ran.
        runs: How many independent runs; 1 by default.
        seed: Run k's seed follows from this and k alone. Fresh entropy by default.
        seeds: The runs' own seeds instead.
        sources: The food sources of a run; 50 by default, or what "auto" chooses.
        limit: The failures after which a source is redrawn; sources × D by default.
        max_evals: The exact budget of a run; 5000 × D by default. A larger one continues a
            checkpoint that has spent its own. Without it, "auto" stops by itself.
        time_limit: Seconds. The search ends after the step that passes them.
        target: A run stops once it is feasible and at least this good.
        patience: A run stops after this many evaluations without a better point.
        constraints: Maps points to [runs, points, C]; feasible where all are ≤ 0. Or SciPy's
            `LinearConstraint`, `NonlinearConstraint` or `Bounds`, or a list of any of these.
        equalities: Like `constraints`; feasible where all are within `equality_tolerance` of 0.
        equality_tolerance: 1e-4 by default, which is refused for an equality that varies by less
            than a hundred times that.
        x0: Points for the first population: [D], [points, D] or [runs, points, D].
        integrality: A mask [D] of whole-number variables.
        log_scale: A mask [D] of positive variables to search on a logarithmic scale.
        accept_ties: Let an equal candidate replace its source, which helps on plateaus.
        args: Passed to `fun` after the points, and not to the constraints.
        vectorized: If false, `fun` and the constraints get one NumPy vector a call. The next three
            need that.
        workers: The processes that call `fun`, -1 for all cores, or a callable like `map`.
        parallel: For "auto": how many evaluations can go at once. It fills its steps to that size,
            and its results depend on it. By default it is the number of `workers`, or what a
            checkpoint has stored.
        remember: Do not evaluate again a point that a run has seen.
        evaluate_infeasible: If false, `fun` is not called where a constraint is broken.
        update: "batched", a phase a call, or "sequential", a bee a call.
        device: Torch's default device by default; "auto" picks CUDA where there is one.
        dtype: torch.float64 or torch.float32.
        compile: Run whole cycles as machine code, which is many times faster. The variant and
            a `Separable` must be pure, and on a GPU so must `fun` and the constraints.
        log_dir: A folder for TensorBoard events.
        checkpoint: A file to save to about every 30 s, and to resume from if it exists.
        callback: Gets the result so far after each cycle; a true return value stops.
        progress: Show a progress bar; by default only on a terminal.
    """

    fun: Callable[..., Any] | None = dataclasses.field(metadata={"uses": Use.PROBLEM})
    bounds: Any = _argument(None, Use.PROBLEM)
    _: dataclasses.KW_ONLY
    algorithm: str | Variant | None = _argument(None, Use.COLONY)
    runs: int | None = _argument(None, Use.COLONY)
    seed: int | None = _argument(None, Use.COLONY)
    seeds: Iterable[int] | None = _argument(None, Use.COLONY)
    sources: int | None = _argument(None, _SEARCH)
    limit: int | None = _argument(None, _SEARCH)
    max_evals: int | None = _argument(None, Use.COLONY | _SHARED)
    time_limit: float | None = _argument(None, Use.COLONY)
    target: float | None = _argument(None, Use.COLONY | Use.SETTING)
    patience: int | None = _argument(None, _SEARCH | Use.LATER)
    constraints: Any = _argument(None, Use.PROBLEM)
    equalities: Any = _argument(None, Use.PROBLEM)
    equality_tolerance: float | None = _argument(None, _SEARCH | Use.LATER)
    x0: Any = _argument(None, Use.COLONY | Use.PROBLEM)
    integrality: Any = _argument(None, Use.COLONY | Use.PROBLEM)
    log_scale: Any = _argument(None, Use.COLONY | Use.PROBLEM | Use.LATER)
    accept_ties: bool = _argument(False, _SEARCH)
    args: Any = _argument((), Use.PROBLEM)
    vectorized: bool = _argument(True, _SHARED)
    workers: Workers = 1
    parallel: int | None = _argument(None, Use.COLONY | Use.SETTING | Use.LATER)
    remember: bool = _argument(False, _SHARED)
    evaluate_infeasible: bool = _argument(True, _SHARED)
    update: str = _argument("batched", _SEARCH)
    device: str | torch.device | None = _argument(None, Use.COLONY)
    dtype: torch.dtype = _argument(torch.float64, Use.COLONY | _SHARED)
    compile: bool = _argument(False, Use.COLONY)
    log_dir: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    callback: Callable[[Result], Any] | None = None
    progress: bool | None = None
    maximize: bool = _argument(False, _SEARCH)  # `minimize` and `maximize` set it themselves
