"""Gives a worker's copy of a function its own random numbers.

Each process gets a copy of every random generator that the function holds, all in the same state.
Left so, the workers would repeat each other's noise. This module imports neither NumPy nor torch,
because a worker should load them only if the function does.
"""

import gc
import random
import sys
import types
from collections.abc import Iterator
from typing import Any


def reseed_generators(function: Any) -> None:
    """Seed with fresh entropy every random generator that `function` can reach."""
    numpy_random = sys.modules.get("numpy.random")
    torch = sys.modules.get("torch")
    for thing in _reachable(function):
        kind = type(thing)
        if issubclass(kind, random.Random):
            thing.seed()
        elif numpy_random and issubclass(kind, numpy_random.RandomState):
            # It may have a normal number in store. Its bit generator is reached next.
            thing.set_state(thing.get_state(legacy=False) | {"has_gauss": 0})
        elif numpy_random and issubclass(kind, numpy_random.BitGenerator):
            thing.state = kind().state
        elif torch and issubclass(kind, torch.Generator):
            thing.seed()
    if torch:
        torch.default_generator.seed()


def _reachable(root: Any) -> Iterator[Any]:
    """All objects that `root` holds, and those that its code names in globals and modules."""
    waiting = [root]
    seen: dict[int, Any] = {}  # it keeps them alive, so that no other object gets their id
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen or issubclass(type(thing), types.ModuleType):
            continue
        seen[id(thing)] = thing
        yield thing
        if type(thing) is types.FunctionType:
            waiting += [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing)]
            waiting += _named_by(thing)
        else:
            waiting += gc.get_referents(thing)


def _named_by(function: types.FunctionType) -> list[Any]:
    """What the names in a function's code stand for, in its globals and in the modules it names."""
    names = names_in(function.__code__)
    found = [function.__globals__.get(name) for name in names]
    found += [sys.modules.get(name) for name in names]  # for imports within the function
    found += gc.get_referents(*(function.__closure__ or ()))
    opened = set()
    for thing in found:  # the list grows on the way
        if issubclass(type(thing), types.ModuleType) and id(thing) not in opened:
            opened.add(id(thing))
            found += [vars(thing).get(name) for name in names]
    return found


def names_in(code: types.CodeType) -> set[str]:
    """The global names and the attributes that some code reads, with those of its inner code."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= names_in(constant)
    return names
