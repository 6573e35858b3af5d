"""Writes one piece: its loops, its reads and writes of memory, and the table of what it needs."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.fused.values import TYPES, Operand, Untraceable, Value, llvm_type, vector_type

# A piece's table starts with its own address and that of the next piece's table.
FIRST_SLOT = 2
# LLVM needs a few seconds for this many.
MOST_INSTRUCTIONS = 40_000


class Scratch(NamedTuple):
    """Working memory. Pieces of one search that ask for an equal one share it."""

    name: str
    size: int
    dtype: torch.dtype


# What a piece finds in its table: the bits of a number, or the address of a tensor of the state
# with that name, of a constant tensor, or of working memory.
Slot = int | str | Tensor | Scratch


class Piece(NamedTuple):
    """A function of its table and three integers. It returns 1 after an index out of range."""

    text: str
    slots: tuple[Slot, ...]
    callback: Any = None  # in place of the text, a function that Numba has compiled


def _bits(number: float) -> int:
    return int(struct.unpack("q", struct.pack("d", number))[0])


@dataclass(frozen=True)
class Memory:
    """An array. An index with lanes reads or writes an element for each lane."""

    code: "Code"
    pointer: str
    dtype: torch.dtype

    def from_(self, start: Value | int) -> "Memory":
        return Memory(self.code, self._address(self.code.index(start)), self.dtype)

    def __getitem__(self, index: Value | int) -> Value:
        code, index = self.code, self.code.index(index)
        kind, align = vector_type(TYPES[self.dtype], index.lanes), self.dtype.itemsize
        if index.lanes == 1 or index.first is not None:
            address = self._address(index if index.first is None else index.first)
            return code.emit(f"load {kind}, ptr {address}, align {align}", self.dtype, index.lanes)
        # Lane by lane: on many processors that is faster than their own instruction for it.
        found = Value(code, "poison", self.dtype, index.lanes)
        for lane in range(index.lanes):
            found = found.with_lane(lane, self[index.lane(lane)])
        return found

    def __setitem__(self, index: Value | int, value: Operand) -> None:
        """The index is one number, or counts up along its lanes."""
        index = self.code.index(index)
        assert index.lanes == 1 or index.first is not None
        value = value if isinstance(value, Value) else self.code.literal(value, self.dtype)
        assert value.dtype == self.dtype
        value = value.spread(max(value.lanes, index.lanes))
        address = self._address(index if index.first is None else index.first)
        self.code.write(f"store {value}, ptr {address}, align {self.dtype.itemsize}")

    def _address(self, index: Value) -> str:
        text = f"getelementptr {TYPES[self.dtype]}, ptr {self.pointer}, {index}"
        return self.code.emit(text, torch.int64).name


class Variable:
    """A value that a loop or a branch may change."""

    def __init__(self, start: Value) -> None:
        self._code, self._start = start.code, start
        self._place = start.code.at_entry(f"alloca {start.type}")
        self.set(start)

    def get(self) -> Value:
        start = self._start
        return self._code.emit(f"load {start.type}, ptr {self._place}", start.dtype, start.lanes)

    def set(self, value: Value) -> None:
        self._code.write(f"store {value.spread(self._start.lanes)}, ptr {self._place}")


class Code:
    """The body of a piece, written one instruction at a time."""

    def __init__(self) -> None:
        self.arguments = [Value(self, f"%{name}", torch.int64) for name in "abc"]
        self.without_nan = False  # a promise that no NaN arises, which makes minima cheaper
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._declared: dict[str, None] = {}
        self._slots: list[Slot] = []
        self._names = 0
        self._fault = Variable(self.literal(False, torch.bool))
        self._in_use: Value | None = None  # the lanes that hold a bee

    def finish(self) -> Piece:
        fault = self._fault.get().to(torch.int64)
        head = "define i64 @piece(ptr noalias readonly %table, i64 %a, i64 %b, i64 %c) nounwind {"
        declared = (f"declare {each}" for each in self._declared)
        text = "\n".join([*declared, head, *self._entry, *self._lines, f"ret {fault}", "}"])
        return Piece(text, tuple(self._slots))

    def literal(self, number: float, dtype: torch.dtype) -> Value:
        """A constant that is part of the code."""
        if dtype == torch.bool:
            return Value(self, "true" if number else "false", dtype, known=bool(number))
        if not dtype.is_floating_point:
            return Value(self, str(int(number)), dtype, known=int(number))
        exact = Value(self, f"0x{_bits(number) % 2**64:016X}", torch.float64).to(dtype)
        exact.known = number
        return exact

    def number(self, number: float, dtype: torch.dtype) -> Value:
        """A constant. A float is read from the table, so that another one compiles nothing new."""
        llvm_type(dtype)
        if not dtype.is_floating_point:
            return self.literal(number, dtype)
        value = Value(self, self._slot(_bits(number), "double"), torch.float64).to(dtype)
        value.known = number
        return value

    def index(self, index: Value | int) -> Value:
        return index if isinstance(index, Value) else self.literal(index, torch.int64)

    def counting(self, first: Value, lanes: int) -> Value:
        """`first` in lane 0, and one more in each further lane."""
        if lanes == 1:
            return first
        ramp = ", ".join(f"i64 {lane}" for lane in range(lanes))
        return Value(self, f"<{ramp}>", torch.int64, lanes, first=self.index(0)) + first

    def state(self, name: str, dtype: torch.dtype) -> Memory:
        """The tensor that the engine links under this name."""
        return Memory(self, self._slot(name, "ptr"), dtype)

    def constant(self, tensor: Tensor) -> Memory:
        llvm_type(tensor.dtype)
        if not tensor.is_cpu:
            raise Untraceable(f"it reads a tensor on {tensor.device}")
        kept = tensor.detach().clone(memory_format=torch.contiguous_format)
        return Memory(self, self._slot(kept, "ptr"), tensor.dtype)

    def scratch(self, size: int, dtype: torch.dtype, name: str | None = None) -> Memory:
        """Without a name, it holds nothing from one call to the next."""
        slot = Scratch(name or f"temporary {len(self._slots)}", size, dtype)
        return Memory(self, self._slot(slot, "ptr"), dtype)

    @contextlib.contextmanager
    def loop(self, count: Value | int, step: int = 1) -> Iterator[Value]:
        """The body runs for 0, `step`, ... below `count`, which must be at least 1."""
        counter, body, after = Variable(self.index(0)), self._name(), self._name()
        self.write(f"br label {body}\n{body[1:]}:")
        index = counter.get()
        yield index
        counter.set(following := index + step)
        self.write(f"br {following < count}, label {body}, label {after}\n{after[1:]}:")

    @contextlib.contextmanager
    def across(self, count: Value | int, lanes: int) -> Iterator[Value]:
        """A loop over `count` items, `lanes` at a time. The last turn may run past the end."""
        with self.loop(count, lanes) as first:
            index = self.counting(first, lanes)
            outer, self._in_use = self._in_use, index < count
            yield index
            self._in_use = outer

    @contextlib.contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        body, after = self._name(), self._name()
        self.write(f"br {condition}, label {body}, label {after}\n{body[1:]}:")
        yield
        self.write(f"br label {after}\n{after[1:]}:")

    def checked(self, index: Value, length: int) -> Value:
        """The index where it is in range. Elsewhere 0, and the piece reports a fault."""
        inside = index.apply("icmp ult", length, torch.bool)
        self.require(inside)
        return inside.where(index, 0)

    def require(self, condition: Value) -> None:
        broken = ~condition if self._in_use is None else ~condition & self._in_use
        self._fault.set(self._fault.get() | broken.any())

    def call(self, name: str, *arguments: Value) -> Value:
        """A function without side effects, whose result is of its first argument's type."""
        kind, types = arguments[0].type, ", ".join(argument.type for argument in arguments)
        self.declare(f"{kind} @{name}({types}) nounwind willreturn memory(none)")
        text = f"call {kind} @{name}({', '.join(map(str, arguments))})"
        return self.emit(text, arguments[0].dtype, arguments[0].lanes)

    def declare(self, signature: str) -> None:
        self._declared[signature] = None

    def emit(self, instruction: str, dtype: torch.dtype, lanes: int = 1) -> Value:
        name = self._name()
        self.write(f"{name} = {instruction}")
        return Value(self, name, dtype, lanes)

    def write(self, line: str) -> None:
        if len(self._lines) > MOST_INSTRUCTIONS:
            raise Untraceable(f"it takes more than {MOST_INSTRUCTIONS:,} instructions")
        self._lines.append(line)

    def at_entry(self, instruction: str) -> str:
        name = self._name()
        self._entry.append(f"{name} = {instruction}")
        return name

    def _slot(self, slot: Any, kind: str) -> str:
        place = self.at_entry(f"getelementptr i64, ptr %table, i64 {FIRST_SLOT + len(self._slots)}")
        self._slots.append(slot)
        return self.at_entry(f"load {kind}, ptr {place}")

    def _name(self) -> str:
        self._names += 1
        return f"%v{self._names}"
