"""The front door."""

import contextlib
import dataclasses
import inspect
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

import torch

from torchabc.checks import check_callable, check_flag, check_path
from torchabc.colony.options import EQUALITY_TOLERANCE
from torchabc.colony.variant import Variant
from torchabc.optimize.arguments import SEARCH_ARGUMENTS, check_options
from torchabc.optimize.checkpoint import continued, read_checkpoint, restore
from torchabc.optimize.driver import drive
from torchabc.optimize.functions import CALLING_ARGUMENTS, make_objectives
from torchabc.optimize.one_by_one import Workers
from torchabc.optimize.result import Result
from torchabc.optimize.search import Search
from torchabc.optimize.watchers import logging_to, on_terminal, showing_progress

Arguments = ParamSpec("Arguments")


def _optimize(
    maximize: bool,
    /,
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    algorithm: str | Variant = "msabc",
    runs: int | None = None,
    seed: int | None = None,
    seeds: Iterable[int] | None = None,
    sources: int = 50,
    limit: int | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    patience: int | None = None,
    constraints: Any = None,
    equalities: Any = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
    x0: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    accept_ties: bool = False,
    args: Any = (),
    vectorized: bool = True,
    workers: Workers = 1,
    remember: bool = False,
    evaluate_infeasible: bool = True,
    update: str = "batched",
    device: str | torch.device | None = None,
    dtype: torch.dtype = torch.float64,
    compile: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Search for the {best} value of `fun` with independent runs of a bee colony.

    Args:
        fun: Maps points [runs, points, D] to values [runs, points]; row k is always run k.
            Or a problem that carries its own bounds.
        bounds: D (low, high) pairs, an array or tensor [D, 2], or `scipy.optimize.Bounds`.
        algorithm: A name, a text form such as "msabc:switch=random", or a `Variant`. Choose
            "waggle" unless the variables are independent of each other.
        runs: How many independent runs; 1 by default.
        seed: Run k's seed follows from this and k alone. Fresh entropy by default.
        seeds: The runs' own seeds instead.
        sources: The food sources of a run.
        limit: The failures after which a source is redrawn; sources × D by default.
        max_evals: The exact budget of a run; 5000 × D by default. A larger one continues a
            checkpoint that has spent its own.
        target: A run stops once it is feasible and at least this good.
        patience: A run stops after this many evaluations without a better point.
        constraints: Maps points to [runs, points, C]; feasible where all are ≤ 0. Or SciPy's
            `LinearConstraint`, `NonlinearConstraint` or `Bounds`, or a list of any of these.
        equalities: Like `constraints`; feasible where all are within `equality_tolerance` of 0.
        x0: Points for the first population: [D], [points, D] or [runs, points, D].
        integrality: A mask [D] of whole-number variables.
        log_scale: A mask [D] of positive variables to search on a logarithmic scale.
        accept_ties: Let an equal candidate replace its source, which helps on plateaus.
        args: Passed to `fun` after the points, and not to the constraints.
        vectorized: If false, `fun` and the constraints get one NumPy vector a call. The next three
            need that.
        workers: The processes that call `fun`, -1 for all cores, or a callable like `map`.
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
    given = locals()
    options = check_options(fun, bounds, **{name: given[name] for name in SEARCH_ARGUMENTS})
    objectives = make_objectives(fun, options, **{name: given[name] for name in CALLING_ARGUMENTS})
    if callback is not None:
        check_callable("callback", callback)
    progress = on_terminal() if progress is None else check_flag("progress", progress)
    log_folder = None if log_dir is None else check_path("log_dir", log_dir, folder=True)
    file = None if checkpoint is None else check_path("checkpoint", checkpoint, folder=False)

    saved = read_checkpoint(file) if file and file.exists() else None
    if saved and seed is None and seeds is None:
        stored_seeds = saved.header["settings"]["seeds"]
        if len(stored_seeds) == options.runs:
            options = dataclasses.replace(options, seeds=tuple(stored_seeds))
    if saved:
        options = continued(options, saved)
    # A callback may change what the function reads, such as the weight of a penalty.
    search = Search(options, *objectives, log_folder is not None, may_trace=callback is None)
    if file and saved:
        restore(search, saved, file)
    with contextlib.ExitStack() as stack:
        watchers = [stack.enter_context(showing_progress(search))] if progress else []
        if log_folder:
            watchers.append(stack.enter_context(_log_of(fun, log_folder, bounds, maximize)))
        return drive(search, file, watchers, callback)


def _log_of(fun: Any, folder: Path, bounds: Any, maximize: bool) -> Any:
    # A problem's optimum is its least value within its own bounds.
    optimum = getattr(fun, "optimum", None) if bounds is None and not maximize else None
    return logging_to(folder, str(getattr(fun, "name", "objective")), optimum)


def _directed(
    optimize: Callable[Concatenate[bool, Arguments], Result], name: str, best: str
) -> Callable[Arguments, Result]:
    """`minimize` or `maximize`, with the one signature and docstring that they share."""
    signature = inspect.signature(optimize)
    signature = signature.replace(parameters=list(signature.parameters.values())[1:])

    def directed(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            signature.bind(*arguments, **options)
        except TypeError as error:
            raise TypeError(f"{name}() {error}") from None
        return optimize(name == "maximize", *arguments, **options)

    directed.__name__ = directed.__qualname__ = name
    directed.__doc__ = (optimize.__doc__ or "").format(best=best)
    directed.__signature__ = signature  # type: ignore[attr-defined]
    return directed


minimize = _directed(_optimize, "minimize", "least")
maximize = _directed(_optimize, "maximize", "greatest")
