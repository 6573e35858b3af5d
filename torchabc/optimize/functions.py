"""From a user's function, and the arguments on how to call it, to the engine's objectives."""

import functools
import logging
from collections.abc import Callable
from typing import Any

from torchabc.checks import check_callable, check_flag, check_whole
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.vector_variant import VectorVariant
from torchabc.machine import usable_cores
from torchabc.optimize.all_at_once import HINT, AllAtOnce
from torchabc.optimize.combined import InUsersUnits, OnlyFeasible, Summed
from torchabc.optimize.constraints import constraint_parts
from torchabc.optimize.one_by_one import OneByOne, Workers
from torchabc.optimize.problem import Problem
from torchabc.optimize.returned import ValueReader

log = logging.getLogger("torchabc")

MOST_WORKERS = 512
CALLING_ARGUMENTS = (
    "constraints",
    "vectorized",
    "equalities",
    "args",
    "workers",
    "remember",
    "evaluate_infeasible",
)


def make_objectives(
    fun: Any,
    options: SearchOptions,
    *,
    constraints: Any = None,
    vectorized: bool = True,
    equalities: Any = None,
    args: Any = (),
    workers: Workers = 1,
    remember: bool = False,
    evaluate_infeasible: bool = True,
    advise: bool = True,
) -> tuple[Objective, Objective | None]:
    check_callable("fun", fun)
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    workers, remember = _check_workers(workers), check_flag("remember", remember)
    skips = not check_flag("evaluate_infeasible", evaluate_infeasible)
    one_by_one = {"workers": workers != 1, "remember": remember, "evaluate_infeasible": skips}
    _check_way_of_calling(fun, check_flag("vectorized", vectorized), bool(args), one_by_one)

    wrap: Callable[..., Objective] = functools.partial(AllAtOnce, measure=options.compile)
    if not vectorized:
        wrap = functools.partial(OneByOne, remember=remember)
    if isinstance(fun, Problem):
        objective = fun.objective_for(options)
        objective.identity = fun.identity()
    else:
        shared = {} if vectorized else {"workers": workers}
        objective = wrap(fun, ValueReader("fun", HINT), args, **shared)

    found = list(constraint_parts(constraints, equalities, wrap, remember, options))
    if advise and any(is_equality for _, is_equality in found):
        advise_on_equalities(options)
    parts = [part for part, _ in found]
    limits = Summed(*parts) if len(parts) > 1 else next(iter(parts), None)
    if skips and limits is not None:
        assert isinstance(objective, OneByOne)
        objective, limits = OnlyFeasible(objective, limits, options.sign), None
    if options.scale is None:
        return objective, limits
    return InUsersUnits(objective, options.scale), limits and InUsersUnits(limits, options.scale)


def advise_on_equalities(options: SearchOptions) -> None:
    if options.dim > 1 and not isinstance(options.variant, VectorVariant):
        log.warning(
            "%s changes one variable at a time, so it can hardly move along an equality, and may"
            ' end feasible but far from the best. algorithm="waggle" can.',
            options.variant,
        )


def _check_workers(workers: Any) -> Workers:
    if callable(workers):
        return workers
    return usable_cores() if workers == -1 else check_whole("workers", workers, 1, MOST_WORKERS)


def _check_way_of_calling(
    fun: Any, vectorized: bool, has_args: bool, one_by_one: dict[str, bool]
) -> None:
    for name in (name for name, asked in (one_by_one | {"args": has_args}).items() if asked):
        if isinstance(fun, Problem):
            raise ValueError(f"{name} is for your own function, not for the problem {fun.name}")
        if vectorized and name in one_by_one:
            raise ValueError(f"{name} needs vectorized=False, and a function of one point")
