"""Guards the tracing of users' code: it must do the same at every call, and have no effects.

For effects, this reads a function's bytecode and all that it can reach, and calls nothing. So one
that counts, prints or draws random numbers is called exactly as often as it is without tracing.
What is not known to be harmless is refused.
"""

import builtins
import contextlib
import copy
import dis
import enum
import functools
import inspect
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.compiling import first_line
from torchabc.colony.streams import global_generators
from torchabc.fused.code import Piece
from torchabc.fused.spellings import names
from torchabc.fused.tracing import LEAD
from torchabc.fused.values import Untraceable

Lead = tuple[int, int]

_OTHER_LEAD = (5, 7)
_VARIES = "it does not do the same at every call"
_PLAIN = (
    *(type(None), numbers.Number, str, bytes, range, slice, types.EllipsisType, enum.Enum),
    *(np.generic, np.dtype, np.ufunc, torch.dtype, torch.device),
)
_HARMLESS_NAMES = names(
    "abs all any bool dict divmod enumerate filter float int isinstance len list map max min pow"
    " range reversed round slice sorted str sum tuple zip"
)
_HARMLESS = [
    *(getattr(builtins, n) for n in _HARMLESS_NAMES),
    functools.reduce,
    Tensor,
    torch.finfo,
]
_HARMLESS_MODULES = names("math torch torch.functional torch.nn.functional")
_STORES = names(
    "STORE_GLOBAL STORE_ATTR STORE_SUBSCR STORE_SLICE DELETE_GLOBAL DELETE_ATTR DELETE_SUBSCR"
    " IMPORT_NAME"
)
# Of lists, sets, dicts and arrays.
_CHANGING_METHODS = names(
    "append extend insert pop popitem remove clear sort reverse add discard update setdefault fill"
    " put resize partition __setitem__"
)
# Using an object that exists already does not call these.
_UNUSED_HOOKS = names(
    "init new post_init init_subclass class_getitem repr eq hash setattr delattr getstate setstate"
    " getnewargs replace annotate_func"
)


@contextlib.contextmanager
def tracing(what: str, pure: bool) -> Iterator[None]:
    """All that goes wrong with users' code becomes `Untraceable`, with a message about `what`."""
    try:
        with contextlib.nullcontext(bool) if pure else global_generators() as have_drawn:
            yield
            if have_drawn():  # two draws, of a coin for example, may agree by chance
                raise Untraceable(_VARIES)
    except Untraceable as reason:
        raise Untraceable(f"{what} cannot be compiled, because {reason}") from None
    except Exception as error:  # the eager path raises it again, if it is the code's own fault
        if pure:
            raise
        cause = f"tracing it raised {type(error).__name__}: {first_line(error)}"
        raise Untraceable(f"{what} cannot be compiled, because {cause}") from None


def traced(write: Callable[[Lead], Piece], pure: bool) -> Piece:
    """Users' code is traced twice, on examples of two sizes, and must do the same both times.

    Otherwise one draw of a random number of its own, or the examples' count, would be frozen.
    """
    if pure:
        return write(LEAD)
    first, second = write(_OTHER_LEAD), write(LEAD)
    if (first.form, first.contents) != (second.form, second.contents):
        raise Untraceable(_VARIES)
    return second


@contextlib.contextmanager
def without_effects(code: Any) -> Iterator[None]:
    """Around tracing. `code` is the function with its arguments, or a tuple of several."""
    reach = _Reach()
    with tracing("a function", pure=False):
        reach.visit(code)
        reach.visit_attributes()
    if reach.mutable and reach.attributes & _CHANGING_METHODS:
        raise Untraceable("a function may change a list or an array")
    # `+=` changes a list or an array in place, and its bytecode does not tell.
    before = list(map(copy.copy, reach.mutable))
    try:
        yield
    finally:
        changed = [pair for pair in zip(reach.mutable, before, strict=True) if _differ(*pair)]
        for thing, content in changed:
            thing[:] = content
    if changed:
        raise Untraceable("a function changes a list or an array")


def _differ(thing: Any, content: Any) -> bool:
    if isinstance(thing, np.ndarray):
        return thing.tobytes() != content.tobytes()
    return isinstance(thing, list) and len(thing) != len(content)


class _Reach:
    def __init__(self) -> None:
        self.attributes: set[str] = set()  # all that any of the code reads, of whatever object
        self.mutable: list[Any] = []
        self._objects: list[Any] = []
        self._seen: dict[int, Any] = {}

    def visit(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN) or id(thing) in self._seen or _is_harmless(thing):
            return
        self._seen[id(thing)] = thing
        for part in self._parts(thing):
            self.visit(part)

    def visit_attributes(self) -> None:
        """Methods may name further attributes, so this goes on until nothing is new."""
        while True:
            known = len(self._seen), len(self.attributes)
            for thing in list(self._objects):
                for name in self.attributes - set(getattr(type(thing), "_fields", ())):
                    found = inspect.getattr_static(thing, name, None)
                    is_slot = isinstance(found, types.MemberDescriptorType)
                    self.visit(getattr(thing, name, None) if is_slot else found)
            if known == (len(self._seen), len(self.attributes)):
                return

    def _parts(self, thing: Any) -> list[Any]:
        if type(thing) in (list, set, dict, np.ndarray):
            self.mutable.append(thing)
        if type(thing) in (Tensor, torch.nn.Parameter, np.ndarray) and thing.dtype != object:
            # Otherwise a run would be traced alone, and not in a batch, and so get other bits.
            if thing.shape[:1] == (1,):
                raise Untraceable("it may read data of its single run")
            return []
        if type(thing) in (tuple, list, set, frozenset, torch.Size):
            return list(thing)
        if type(thing) is dict:
            return [*thing, *thing.values()]
        match thing:
            case functools.partial():
                return [thing.func, *thing.args, *thing.keywords.values()]
            case types.MethodType():
                return [thing.__func__, thing.__self__]
            case staticmethod() | classmethod():
                return [thing.__func__]
            case property():
                return [thing.fget]
            case types.FunctionType():
                defaults = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
                return [*defaults, *self._read_by(thing, thing.__code__)]
        if inspect.isroutine(thing) or inspect.ismodule(thing):
            raise Untraceable(f"it uses {getattr(thing, '__name__', 'compiled code')}")
        self._objects.append(thing)
        return [*(thing if isinstance(thing, tuple) else ()), *_hooks_of(thing)]

    def _read_by(self, function: types.FunctionType, code: types.CodeType) -> Iterator[Any]:
        """The outer names that the code reads. Of a module, only the attributes that it names."""
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        found = None
        for instruction in dis.get_instructions(code):
            name, kind = instruction.argval, instruction.opname
            if kind in _STORES or (kind in ("STORE_DEREF", "DELETE_DEREF") and name in cells):
                raise Untraceable(f"{function.__name__} may change something outside it")
            if kind in ("LOAD_ATTR", "LOAD_METHOD") and inspect.ismodule(found):
                found = getattr(found, name, None)
            elif kind != "EXTENDED_ARG":
                yield found
                found = None
                if kind in ("LOAD_ATTR", "LOAD_METHOD"):
                    self.attributes.add(name)
                elif kind == "LOAD_GLOBAL":
                    found = function.__globals__.get(name, getattr(builtins, name, None))
                elif kind == "LOAD_DEREF" and name in cells:
                    found = cells[name].cell_contents
        for inner in code.co_consts:
            if isinstance(inner, types.CodeType):
                yield from self._read_by(function, inner)


def _is_harmless(thing: Any) -> bool:
    """The tracer sees all that torch's own operations do, and refuses what has an effect."""
    if any(thing is each for each in _HARMLESS):
        return True
    if isinstance(thing, type):
        return issubclass(thing, Exception) and thing.__module__ == "builtins"
    if isinstance(thing, types.FunctionType):
        return thing.__globals__.get("__name__") in _HARMLESS_MODULES - {"torch"}
    module = str(getattr(thing, "__module__", "")) if inspect.isbuiltin(thing) else ""
    return module in _HARMLESS_MODULES or module.startswith("torch._C.")


def _hooks_of(thing: Any) -> Iterator[Any]:
    """The special methods that using it may call without naming them."""
    is_class = isinstance(thing, type)
    for kind in thing.__mro__ if is_class else type(thing).__mro__:
        if kind not in (object, tuple, types.SimpleNamespace):
            for name, member in vars(kind).items():
                is_hook = name.startswith("__") and inspect.isroutine(member)
                if is_hook and (is_class or name.strip("_") not in _UNUSED_HOOKS):
                    yield member
