"""What users' callables carry with them, as a digest that a resumed study must find unchanged.

It shows a change in data that `probes` might miss, because few points are affected. An external
optimiser cannot be probed, so its digest also covers its code and the globals that this reads.
"""

import functools
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchabc.generators import is_library_file, names_in
from torchabc.optimize.problem import Separable
from torchabc.optimize.tensor_file import fingerprint
from torchabc.study.job import Job

_DEEPEST = 16  # levels of objects within objects
_CARRIED = ("constraints", "equalities", "args", "evaluate_infeasible")
_KNOWN_PACKAGES = {"torchabc", "torch", "numpy", "scipy", "pandas", *sys.stdlib_module_names}

# How code itself counts: not at all, by its source text, or by what it executes and reads.
Code = Literal["ignored", "source", "executed"]


def argument_fingerprint(job: Job) -> str:
    """The digest of the users' functions, their arguments, and the users' algorithms."""
    variants = [each.code for each in job.algorithms.values() if not each.is_external]
    externals = [each.code for each in job.algorithms.values() if each.is_external]
    carried = _contents([_problems_of(job), variants], "ignored", _DEEPEST, {})
    return _digest([*carried, *_contents(externals, "executed", _DEEPEST, {})])


def version_1_argument_fingerprint(job: Job) -> str:
    """The digest as torchabc 0.1 stored it, with the source text of all users' code."""
    algorithms = [each.code for each in job.algorithms.values()]
    return _digest(_contents([_problems_of(job), algorithms], "source", _DEEPEST, {}))


def source_of(code: Any) -> str:
    """The text of a user's function or class, where Python still has it."""
    try:
        return inspect.getsource(code).strip()
    except (OSError, TypeError):
        return ""


def _problems_of(job: Job) -> list[tuple[Any, ...]]:
    return [
        (problem.make([0]), *(problem.arguments.get(name) for name in _CARRIED))
        for problem in job.problems
    ]


def _digest(parts: Iterable[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else part.encode()).digest())
    return digest.hexdigest()


def _contents(thing: Any, code: Code, depth: int, seen: dict[int, Any]) -> Iterator[str | bytes]:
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
        for part in _parts(thing, code):
            yield from _contents(part, code, depth - 1, seen)


def _parts(thing: Any, code: Code) -> Iterable[Any]:
    if isinstance(thing, Mapping):
        return [part for pair in thing.items() for part in pair]
    if isinstance(thing, list | tuple | np.ndarray):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(repr(each) for each in thing if isinstance(each, Number | str))
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, dict(sorted(thing.keywords.items()))
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_consts, thing.co_names
    if code == "executed" and inspect.isclass(thing) and _is_users(thing):
        is_installed = is_library_file(getattr(inspect.getmodule(thing), "__file__", None))
        return [thing.__name__] if is_installed else [_code_of_class(thing, code)]
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if inspect.isfunction(function := getattr(thing, "py_func", thing)):  # Numba's are wrapped
        if not _is_users(function):
            return function.__qualname__, getattr(function, "__wrapped__", None)
        closure = inspect.getclosurevars(function).nonlocals
        return (
            _code_of_function(function, code),
            function.__defaults__,
            function.__kwdefaults__,
            closure,
        )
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
    own = [_code_of_class(kind, code) for kind in type(thing).__mro__ if _is_users(kind)]
    slots = [getattr(thing, name, None) for name in getattr(thing, "__slots__", ())]
    return own, slots, getattr(thing, "__dict__", {})


def _code_of_function(function: FunctionType, code: Code) -> Any:
    if code == "source":
        return source_of(function)
    if code == "ignored" or is_library_file(function.__globals__.get("__file__")):
        return ""
    names = sorted(names_in(function.__code__))
    read = [function.__globals__.get(name) for name in names]
    for module in filter(inspect.ismodule, read.copy()):
        if not is_library_file(getattr(module, "__file__", sysconfig.get_path("stdlib"))):
            read += [vars(module).get(name) for name in names]
    return function.__code__, read


def _code_of_class(kind: type, code: Code) -> Any:
    if code == "source":
        return source_of(kind)
    if code == "ignored":
        return ""
    members = vars(kind).items()
    return {name: each for name, each in members if name == "__call__" or name[:2] != "__"}


def _is_users(code: Any) -> bool:
    return str(code.__module__).partition(".")[0] not in _KNOWN_PACKAGES
