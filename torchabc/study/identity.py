"""The settings that a resumed job must find unchanged."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from numbers import Number
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.nesting import named_leaves
from torchabc.colony.streams import RUNS_PER_SEED
from torchabc.optimize.arguments import Use, names_for
from torchabc.optimize.problem import Problem, Separable
from torchabc.optimize.tensor_file import fingerprint
from torchabc.study.batching import Cell
from torchabc.study.job import Job

_DEEPEST = 16  # levels of objects within objects
_CARRIED = ("constraints", "equalities", "args", "evaluate_infeasible")


def search_settings(job: Job, cells: list[Cell], given: dict[str, Any]) -> dict[str, Any]:
    """With those that the command has `given`. A study's have its `functions`."""
    count = len(job.problems)

    def of_each(name: str) -> Any:
        """One value, or one for each problem; by algorithm if those differ."""
        found = {
            label: _one_or_all([_setting(c, name) for c in cells[n * count :][:count]])
            for n, (label, entrant) in enumerate(job.algorithms.items())
            if name == "max_evals" or not entrant.is_external
        }
        first = next(iter(found.values()), None)
        return first if all(each == first for each in found.values()) else found

    settings = given | {
        "algorithms": list(job.algorithms),
        "parameters": [entrant.full_text() for entrant in job.algorithms.values()],
        "runs": len(job.seeds),
        "seed": job.seeds[0] // RUNS_PER_SEED,
        **{name: of_each(name) for name in ("sources", "limit", "max_evals", "update")},
    }
    if "dim" in given:
        settings["dim"] = _one_or_all(sorted({cell.options.dim for cell in cells}))
    if "functions" in given:
        settings["functions"] = [problem.name for problem in job.problems]
        settings["problem_fingerprint"] = problem_fingerprint(job, cells)
    return settings


def _setting(cell: Cell, name: str) -> Any:
    return None if name == "max_evals" and cell.options.open_ended else getattr(cell.options, name)


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else values


def problem_fingerprint(job: Job, cells: list[Cell]) -> str:
    """Covers the source of users' plain functions and variants, as format version 1 requires."""
    entrants = list(job.algorithms.values())
    parts = [
        _source_of(each.code if inspect.isroutine(each.code) else type(each.code))
        for each in entrants
        if not each.is_built_in
    ]
    # An external optimiser's options lack x0.
    first = min(range(len(entrants)), key=lambda n: entrants[n].is_external) * len(job.problems)
    for problem, cell in zip(job.problems, cells[first:], strict=False):
        options, fun = cell.options, problem.make([0])
        given = named_leaves(
            (options.space.low, options.space.high, options.space.integer, options.x0), ""
        )
        code = fun.formula[:2] if isinstance(fun, Separable) else [fun]
        theirs = [
            part
            for part in code
            if not str(getattr(part, "__module__", "")).startswith("torchabc.")
        ]
        parts += [_source_of(part) for part in (*theirs, problem.arguments.get("constraints"))]
        parts += [fun.identity() if isinstance(fun, Problem) else "", fingerprint(given)]
        parts.append(f"{options.maximize} {options.accept_ties}")
        # Version 1 had none of these, and its fingerprints must stay as they are.
        parts += [
            f"{name} {problem.arguments[name]}"
            for name in names_for(Use.LATER)
            if name in problem.arguments
        ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def argument_fingerprint(job: Job) -> str:
    """Covers what users' callables carry with them, but not the globals or files that they read."""
    given = [
        (problem.make([0]), *(problem.arguments.get(name) for name in _CARRIED))
        for problem in job.problems
    ]
    digest = hashlib.sha256()
    for part in _contents([given, [each.code for each in job.algorithms.values()]], _DEEPEST, {}):
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else part.encode()).digest())
    return digest.hexdigest()


def _contents(thing: Any, depth: int, seen: dict[int, Any]) -> Iterator[str | bytes]:
    """The same for equal things in any process. Of what it cannot look into, it gives the type."""
    if thing is None or isinstance(thing, Number | str | bytes | PurePath):
        yield repr(thing)
    elif isinstance(thing, Tensor):
        yield fingerprint({"": thing.detach().to_dense()})
    elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield from (f"{thing.dtype} {thing.shape}", thing.tobytes())
    elif depth and id(thing) not in seen:
        seen[id(thing)] = thing  # kept, so that nothing else gets its id
        yield type(thing).__qualname__
        for part in _parts(thing):
            yield from _contents(part, depth - 1, seen)


def _parts(thing: Any) -> Iterable[Any]:
    if isinstance(thing, Mapping):
        return [part for pair in thing.items() for part in pair]
    if isinstance(thing, list | tuple | np.ndarray):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(repr(each) for each in thing if isinstance(each, Number | str))
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, dict(sorted(thing.keywords.items()))
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if inspect.isfunction(function := getattr(thing, "py_func", thing)):  # Numba's are wrapped
        if not _is_users(function):
            return function.__qualname__, getattr(function, "__wrapped__", None)
        closure = inspect.getclosurevars(function).nonlocals
        return _source_of(function), function.__defaults__, function.__kwdefaults__, closure
    if inspect.isroutine(thing) or inspect.isclass(thing) or inspect.ismodule(thing):
        return [getattr(thing, "__name__", "")]
    if isinstance(thing, Separable):
        return thing.formula
    if isinstance(thing, torch.nn.Module) and not _is_users(type(thing)):
        return repr(thing), thing.state_dict()
    if hasattr(thing, "lb") and hasattr(thing, "ub"):  # SciPy's constraints
        matrix = getattr(thing, "A", None)
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix  # type: ignore[union-attr]
        return thing.lb, thing.ub, matrix, getattr(thing, "fun", None)
    if not _is_users(type(thing)):  # the insides of a library's object may change with its version
        return [thing.to_numpy()] if hasattr(thing, "to_numpy") else []
    own = [_source_of(kind) for kind in type(thing).__mro__ if _is_users(kind)]
    slots = [getattr(thing, name, None) for name in getattr(thing, "__slots__", ())]
    return own, slots, getattr(thing, "__dict__", {})


def _is_users(code: Any) -> bool:
    package = str(code.__module__).partition(".")[0]
    return package not in {
        "torchabc",
        "torch",
        "numpy",
        "scipy",
        "pandas",
        *sys.stdlib_module_names,
    }


def _source_of(code: Any) -> str:
    """The text of a user's function or class, where Python still has it."""
    try:
        return inspect.getsource(code).strip()
    except (OSError, TypeError):
        return ""
