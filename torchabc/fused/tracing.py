"""Runs torch code on small example tensors, and writes what it does to them into a piece.

An example of the shape `lead`, such as [runs, bees], stands for one value of each bee. One with a
further axis stands for a row of values. Torch itself works out every shape and dtype. An operation
that is not known here, or that would mix bees, is refused and never approximated.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchabc.fused import rows, spellings
from torchabc.fused.code import Code
from torchabc.fused.operations import ARITHMETIC, TESTS, number_over
from torchabc.fused.rows import Reduction, Row, row_of
from torchabc.fused.values import Untraceable, Value, llvm_type

Meaning = Value | Row
Returned = TypeVar("Returned")


_REDUCTIONS = {
    "sum": rows.SUM,
    "mean": rows.SUM,
    "prod": rows.PRODUCT,
    **dict.fromkeys(["amin", "min", "all"], rows.LEAST),
    **dict.fromkeys(["amax", "max", "any"], rows.GREATEST),
}
_ELEMENTWISE = ARITHMETIC | TESTS


class Tracer(TorchFunctionMode):
    def __init__(self, code: Code, lanes: int, lead: tuple[int, ...] = (2, 3)) -> None:
        super().__init__()
        self.code, self.lanes, self.lead = code, lanes, lead
        # A piece may replace this with a way that reuses what it knows of a source.
        self.reduce: Callable[[Row, Reduction, torch.dtype], Value] = self.fold
        # By `id`. The tensors are kept, so that no other can get the same.
        self._meanings: dict[int, tuple[Tensor, Meaning | None]] = {}
        self._shared: set[int] = set()  # those that share their memory with another

    def run(self, function: Callable[..., Returned], *arguments: Any, **keywords: Any) -> Returned:
        """Call torch code. Arguments that are values become example tensors."""
        given = [self.example(each) if isinstance(each, Value) else each for each in arguments]
        with self:
            return function(*given, **keywords)

    def compute(self, function: Callable[..., Tensor], *arguments: Any) -> Value:
        return self.value(self.run(function, *arguments))

    def example(self, value: Value, shape: tuple[int, ...] | None = None) -> Tensor:
        return self._stand_for(self._ones(shape or self.lead, value.dtype), value)

    def example_row(
        self, row: Row, dtype: torch.dtype, lead: tuple[int, ...] | None = None
    ) -> Tensor:
        """With a shorter `lead`, it stands for a table that all bees share."""
        shape = *(self.lead if lead is None else lead), row.length
        return self._stand_for(self._ones(shape, dtype), row)

    def value(self, tensor: Tensor) -> Value:
        meaning = self._meaning(tensor)
        if not isinstance(meaning, Value):
            raise Untraceable("it gives several values where one is needed")
        return meaning

    def row(self, tensor: Tensor) -> Row:
        if id(tensor) not in self._meanings and tensor.numel() == tensor.shape[-1]:
            return row_of(self.code.constant(tensor.flatten()), tensor.numel())
        meaning = self._meaning(tensor)
        if not isinstance(meaning, Row):
            raise Untraceable("it works across runs or bees")
        return meaning

    def fold(self, row: Row, reduction: Reduction, dtype: torch.dtype) -> Value:
        return rows.fold(self.code, row, reduction, dtype, self.lanes)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name, in_place, reflected = spellings.parse_name(func)
        if name in spellings.FILLS:
            return self._fill(func(*args, **kwargs))
        if name in spellings.DESCRIPTIONS or not any(
            map(self._is_traced, _tensors([args, kwargs]))
        ):
            return func(*args, **kwargs)
        if "out" in kwargs or kwargs.pop("inplace", False):
            raise Untraceable(f"it calls {name} with out= or inplace=")
        if in_place and (not self._is_traced(args[0]) or id(args[0]) in self._shared):
            raise Untraceable("it changes a shared tensor in place")
        if name in ("min", "max") and len(args) == 2 and isinstance(args[1], Tensor):
            name += "imum"

        if name in _ELEMENTWISE or name in ("where", "masked_fill"):
            return self._elementwise(name, func, args, kwargs, in_place, reflected)
        if in_place:
            raise Untraceable(f"it calls {name} in place")
        if name in _REDUCTIONS:
            return self._reduce(name, func(*args, **kwargs), *args, **kwargs)
        if name == "fold":
            combine, x, dim = args
            name = {torch.add: "sum", torch.mul: "prod"}[combine]
            return self._reduce(name, x.sum(dim), x, dim)
        if name == "new_tensor" and not any(map(self._is_traced, _tensors([args[1:], kwargs]))):
            return func(*args, **kwargs)
        if name in spellings.CASTS:
            result = func(*args, **kwargs)
            if result is args[0] or not self._is_traced(args[0]):
                return result
            return self._combine(result, [args[0]], lambda x: x.to(result.dtype))
        if name == "view" and isinstance(args[-1], torch.dtype) and self.lead == (1, 1):
            halves = self.value(args[0]).reinterpret(args[-1])  # as the random streams do
            return self.example(halves)
        if name in ("take", "gather", "getitem") and (index := self._index_among(args[1:])):
            return self._look_up(name, func, args, *index)
        if name in spellings.REARRANGEMENTS:
            return self._rearrange(func, args, kwargs)
        if name == "stack":
            return self._stack(func(*args, **kwargs), *args, **kwargs)
        if name == "searchsorted" and kwargs == {"right": True} and args[0].ndim == 1:
            return self._combine(func(*args, **kwargs), [args[1]], self.row(args[0]).count_up_to)
        raise Untraceable(f"it calls {getattr(func, '__name__', name).replace('__get__', name)}")

    def _elementwise(
        self, name: str, func: Any, args: Any, kwargs: Any, in_place: bool, reflected: bool
    ) -> Tensor:
        operands = [*(reversed(args) if reflected else args), *kwargs.values()]
        dtype = _common_dtype(operands) if name in TESTS or in_place else None
        result = func(*args, **kwargs)
        dtype = dtype or result.dtype
        dtypes = [dtype] * len(operands)
        operation = _ELEMENTWISE.get(name)
        if operation is None:
            if kwargs:
                raise Untraceable(f"it calls {name} with keywords")
            # To the order of `torch.where`.
            if name == "masked_fill":
                operands = [args[1], args[2], args[0]]
            elif func is Tensor.where:
                operands = [args[1], args[0], args[2]]
            operation, dtypes = Value.where, [torch.bool, result.dtype, result.dtype]
        elif reflected and name == "div":
            operation = number_over

        def compute(*given: Any) -> Value:
            cast = list(map(self._as_value, given, dtypes))
            keywords = dict(zip(kwargs, cast[len(args) :], strict=True))
            return operation(*cast[: len(args)], **keywords).to(result.dtype)

        return self._combine(result, operands, compute)

    def _as_value(self, given: Any, dtype: torch.dtype) -> Any:
        if isinstance(given, Value):
            return given.to(dtype)
        return given if given is None or isinstance(given, str) else self.code.number(given, dtype)

    def _combine(
        self, result: Tensor, operands: list[Any], compute: Callable[..., Value]
    ) -> Tensor:
        """`result` stands for `compute` of the operands, entry by entry if it is a row."""
        llvm_type(result.dtype)
        tensors = [each for each in operands if isinstance(each, Tensor)]
        if not result.is_cpu or any(t.ndim != result.ndim for t in tensors if self._is_traced(t)):
            raise Untraceable("it works across runs or bees")
        meanings = [self._meaning(each) if isinstance(each, Tensor) else each for each in operands]
        found = [each for each in meanings if isinstance(each, Row)]
        if self._fits(result, further_axes=0) and not found:
            return self._stand_for(result, compute(*meanings))
        if not self._fits(result, further_axes=1):
            raise Untraceable("it works across runs or bees")

        def entry(index: Value) -> Value:
            return compute(*(m.at(index) if isinstance(m, Row) else m for m in meanings))

        return self._stand_for(result, Row(entry, result.shape[-1], all(r.local for r in found)))

    def _reduce(
        self, name: str, result: Any, x: Tensor, dim: Any = None, keepdim: bool = False, **more: Any
    ) -> Any:
        dim, keepdim = more.get("axis", dim), more.get("keepdims", keepdim)
        dim = dim[0] if isinstance(dim, tuple | list) and len(dim) == 1 else dim
        if dim not in (-1, x.ndim - 1) or not self._fits(x, further_axes=1):
            raise Untraceable(f"it takes a {name} across runs or bees")
        values = result
        if name in ("min", "max"):
            values = result.values
            self._stand_for(result.indices, None)
        row, dtype = self.row(x), values.dtype
        entries = Row(lambda index: row.at(index).to(dtype), row.length, row.local)
        total = self.reduce(entries, _REDUCTIONS[name], dtype)
        total = total / row.length if name == "mean" else total
        self._stand_for(values, Row(lambda index: total, 1) if keepdim else total)
        return result

    def _index_among(self, arguments: tuple[Any, ...]) -> tuple[int, Tensor] | None:
        places = (place for place, each in enumerate(arguments, 1) if self._is_traced(each))
        return next(((place, arguments[place - 1]) for place in places), None)

    def _look_up(self, name: str, func: Any, args: Any, place: int, index: Tensor) -> Tensor:
        table = args[0]
        along_rows = table.ndim == 1
        if name == "gather":  # with a smaller index, it would read the first bee's row for all
            along_rows = args[1] in (-1, table.ndim - 1) and table.shape[:-1] == index.shape[:-1]
        if not along_rows or index.dtype == torch.bool or place != len(args) - 1:
            raise Untraceable("it looks up values other than along the last axis")
        row = self.row(table)

        def entry(at: Value) -> Value:
            if name != "gather" and at.steps is None:  # a negative index counts from the end
                at = (at < 0).where(at + row.length, at)
            return row.look_up(at)

        result = self._combine(func(*args[:place], torch.zeros_like(index)), [index], entry)
        if isinstance(meaning := self._meaning(result), Row) and self._is_traced(table):
            meaning.local = False
        return result

    def _rearrange(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Number the elements, and see where the operation puts them."""
        x, *others = args
        if func is not Tensor.expand_as and any(map(self._is_traced, _tensors([others, kwargs]))):
            raise Untraceable("it looks up values other than along the last axis")
        meaning, results = self._meaning(x), func(*args, **kwargs)
        row = meaning if isinstance(meaning, Row) else Row(lambda index: meaning, 1)
        numbers = torch.arange(x.numel(), device="cpu").view(x.shape)
        moved = func(numbers, *others, **kwargs)
        for result, found in zip(_tensors([results]), _tensors([moved]), strict=True):
            if result is not x:
                self._stand_for(result, self._picked(row, numbers, found))
                self._shared |= {id(x), id(result)}
        return results

    def _picked(self, row: Row, numbers: Tensor, found: Tensor) -> Meaning:
        before, after = (each.shape[: len(self.lead)] for each in (numbers, found))
        further = found.ndim - len(self.lead)
        spread = all(size in (1, wider) for size, wider in zip(before, after, strict=False))
        if further not in (0, 1) or not (spread and self._fits(found, further) and found.numel()):
            raise Untraceable("it rearranges runs or bees")
        places = found.reshape(*after, -1) - numbers.view(*before, -1)[..., :1]
        first = places.flatten(0, -2)[0]
        if (places != first).any() or first.min() < 0 or first.max() >= row.length:
            raise Untraceable("it rearranges runs or bees")
        if not further:
            return row.at(self.code.index(int(first)))
        if first.equal(torch.arange(row.length, device="cpu")):
            return row
        order = self.code.constant(first)
        return Row(lambda index: row.at(order[index]), len(first))

    def _stack(self, result: Tensor, tensors: Any, dim: int = 0) -> Tensor:
        if dim not in (-1, len(self.lead)) or not self._fits(result, further_axes=1):
            raise Untraceable("it stacks tensors other than along a new last axis")
        first, *others = (self.value(tensor).to(result.dtype) for tensor in tensors)

        def entry(index: Value) -> Value:
            chosen = first
            for place, other in enumerate(others, start=1):
                chosen = index.equals(place).where(other, chosen)
            return chosen

        return self._stand_for(result, Row(entry, len(tensors)))

    def _fill(self, result: Tensor) -> Tensor:
        if not result.numel() or not (self._fits(result, 0) or self._fits(result, 1)):
            return result
        value = self.code.number(result.flatten()[0].item(), result.dtype)
        if result.ndim == len(self.lead):
            return self._stand_for(result, value)
        return self._stand_for(result, Row(lambda index: value, result.shape[-1], local=True))

    def _meaning(self, tensor: Tensor) -> Meaning:
        if not self._is_traced(tensor):
            if tensor.numel() == 1:
                return self.code.number(tensor.item(), tensor.dtype)
            if tensor.numel() != tensor.shape[-1]:
                raise Untraceable(f"it reads a tensor {list(tensor.shape)} from elsewhere")
            return self.row(tensor)
        meaning = self._meanings[id(tensor)][1]
        if meaning is None:
            raise Untraceable("it uses the index of a least or greatest value")
        return meaning

    def _fits(self, tensor: Tensor, further_axes: int) -> bool:
        sizes = zip(tensor.shape, self.lead, strict=False)
        right_rank = tensor.ndim == len(self.lead) + further_axes
        return right_rank and all(size in (1, full) for size, full in sizes)

    def _is_traced(self, tensor: Any) -> bool:
        return id(tensor) in self._meanings

    def _stand_for(self, tensor: Tensor, meaning: Meaning | None) -> Tensor:
        self._meanings[id(tensor)] = tensor, meaning
        return tensor

    @staticmethod
    def _ones(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return torch.empty(shape, dtype=dtype, device="cpu").fill_(1)


def _common_dtype(operands: list[Any]) -> torch.dtype:
    numbers: list[Any] = [each for each in operands if isinstance(each, Tensor | int | float)]
    return numbers[0].dtype if len(numbers) == 1 else torch.result_type(*numbers[:2])


def _tensors(nested: Any) -> Iterator[Tensor]:
    for item in nested.values() if isinstance(nested, dict) else nested:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, tuple | list | dict):
            yield from _tensors(item)
