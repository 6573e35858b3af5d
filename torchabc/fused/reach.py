"""Finds all that a function can reach, by reading its bytecode and calling nothing.

`purity` decides from that whether the function may be traced or replayed. What is not known to be
harmless is refused.
"""

import builtins
import dis
import enum
import functools
import inspect
import numbers
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchabc.fused.spellings import names
from torchabc.fused.values import Untraceable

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
# Through these, code can reach what it does not name.
_BACK_DOORS = names("__dict__ __globals__ __closure__ __defaults__ __kwdefaults__ __setattr__")
_RANDOM_OPERATIONS = names(
    "rand rand_like randn randn_like randint randint_like randperm normal normal_ uniform_ random_"
    " bernoulli bernoulli_ multinomial poisson exponential_ cauchy_ log_normal_ geometric_"
)


class Reach:
    """What some code can reach. Making it raises `Untraceable` at anything that may have an effect.

    With `opens_modules`, torch's own layers count as harmless, and only a user's code within an
    `nn.Module` is followed.
    """

    def __init__(self, code: Any, opens_modules: bool = False) -> None:
        self.attributes: set[str] = set()  # all that any of the code reads, of whatever object
        self.containers: list[Any] = []  # lists, sets, dicts and NumPy arrays
        self.arrays: list[Any] = []  # tensors, and NumPy arrays of numbers
        self._opens_modules = opens_modules
        self._operations: set[str] = set()  # the harmless functions that it names
        self._writes_in_place = False
        self._objects: list[Any] = []
        self._seen: dict[int, Any] = {}
        self._visit(code)
        self._visit_attributes()

    @property
    def tensors(self) -> list[Tensor]:
        return [array for array in self.arrays if isinstance(array, Tensor)]

    @property
    def may_call_a_changing_method(self) -> bool:
        """Whether it reaches a container, and names a method such as `append`."""
        return bool(self.containers and self.attributes & _CHANGING_METHODS)

    @property
    def may_write_in_place(self) -> bool:
        """Whether it has an operator such as `+=`, an `out=`, or a method such as `add_`."""
        methods = (name for name in self.attributes if not name.startswith("_"))
        return self._writes_in_place or any(name.endswith("_") for name in methods)

    @property
    def draws_random_numbers(self) -> bool:
        """Whether it names one of torch's random operations. Other generators are refused."""
        return bool((self._operations | self.attributes) & _RANDOM_OPERATIONS)

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN) or id(thing) in self._seen:
            return
        if _is_harmless(thing):
            self._operations.add(thing.__name__)
            return
        self._seen[id(thing)] = thing
        for part in self._parts(thing):
            self._visit(part)

    def _visit_attributes(self) -> None:
        """Methods may name further attributes, so this goes on until nothing is new."""
        while True:
            known = len(self._seen), len(self.attributes)
            for thing in list(self._objects):
                for name in self.attributes - set(getattr(type(thing), "_fields", ())):
                    found = inspect.getattr_static(thing, name, None)
                    is_slot = isinstance(found, types.MemberDescriptorType)
                    self._visit(getattr(thing, name, None) if is_slot else found)
            if known == (len(self._seen), len(self.attributes)):
                return

    def _parts(self, thing: Any) -> list[Any]:
        if type(thing) in (list, set, dict, np.ndarray):
            self.containers.append(thing)
        if type(thing) in (Tensor, torch.nn.Parameter, np.ndarray) and thing.dtype != object:
            self.arrays.append(thing)
            return _own_attributes(thing)
        if self._opens_modules and isinstance(thing, torch.nn.Module):
            self._objects.append(thing)
            return _parts_of_module(thing)
        if type(thing) in (tuple, list, set, frozenset, torch.Size):
            return list(thing)
        if type(thing) is dict:
            return [*thing, *thing.values()]
        match thing:
            case functools.partial():
                return [thing.func, *thing.args, *thing.keywords.values(), *_own_attributes(thing)]
            case types.MethodType():
                return [thing.__func__, thing.__self__]
            case staticmethod() | classmethod():
                return [thing.__func__]
            case property():
                return [thing.fget]
            case types.FunctionType():
                defaults = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
                return [*defaults, *_own_attributes(thing), *self._read_by(thing, thing.__code__)]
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
            stores_outside = kind in ("STORE_DEREF", "DELETE_DEREF") and name in cells
            uses_back_door = kind in ("LOAD_ATTR", "LOAD_METHOD") and name in _BACK_DOORS
            if kind in _STORES or stores_outside or uses_back_door:
                raise Untraceable(f"{function.__name__} may change something outside it")
            if kind == "BINARY_OP" and instruction.argrepr.endswith("="):
                self._writes_in_place = True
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
            elif isinstance(inner, tuple) and "out" in inner:  # the names of a call's keywords
                self._writes_in_place = True


def _own_attributes(thing: Any) -> list[Any]:
    """What a program has attached to a function or a tensor, such as a list of its calls."""
    return list(getattr(thing, "__dict__", {}).values())


def _parts_of_module(module: torch.nn.Module) -> list[Any]:
    """The layers and tensors within a network, and the user's code that a call of it runs."""
    parts = [*module.children(), *module.parameters(recurse=False), *module.buffers(recurse=False)]
    for name, value in vars(module).items():
        if "forward" in name and isinstance(value, dict):  # its hooks
            parts += value.values()
    if not type(module).forward.__module__.startswith("torch.nn."):
        parts.append(type(module).forward)
    return parts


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
