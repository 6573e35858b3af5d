"""The values of a piece. Computing with them writes instructions in LLVM's assembly language.

A value is either one number, or a vector with a lane for each of several bees. Writing the vectors
out makes their use certain, which a compiler's own vectoriser does not for scattered reads.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from torchabc.fused.code import Code

TYPES = {
    torch.bool: "i1",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float32: "float",
    torch.float64: "double",
}
# For floats, integers and booleans.
_ARITHMETIC = {"+": ("fadd", "add", "or"), "-": ("fsub", "sub", "xor"), "*": ("fmul", "mul", "and")}
_PREDICATES = {
    "==": ("oeq", "eq", "eq"),
    "!=": ("une", "ne", "ne"),
    "<": ("olt", "slt", "ult"),
    "<=": ("ole", "sle", "ule"),
    ">": ("ogt", "sgt", "ugt"),
    ">=": ("oge", "sge", "uge"),
}


class Untraceable(Exception):
    """Some torch code has no fused form. The message says why, for the user."""


@dataclass(eq=False)
class Value:
    code: "Code"
    name: str
    dtype: torch.dtype
    lanes: int = 1
    known: float | None = None  # its number, if it is a constant
    first: "Value | None" = None  # lane 0, if each lane is one more than the last
    steps: "list[Value] | None" = None  # if it counts how many of these rising conditions hold

    @property
    def type(self) -> str:
        return vector_type(TYPES[self.dtype], self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the piece runs")

    def __add__(self, other: "Operand") -> "Value":
        other = self.like(other)
        total = self._arithmetic("+", other)
        for counting, shift in ((self, other), (other, self)):
            if counting.first is not None and shift.lanes == 1:
                total.first = counting.first + shift
        return total

    def __sub__(self, other: "Operand") -> "Value":
        return self._arithmetic("-", other)

    def __mul__(self, other: "Operand") -> "Value":
        return self._arithmetic("*", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.apply("fdiv", other)

    def __neg__(self) -> "Value":
        if self.dtype.is_floating_point:
            return self.code.emit(f"fneg {self}", self.dtype, self.lanes)
        return self.like(0) - self

    def __and__(self, other: "Operand") -> "Value":
        return self.apply("and", other)

    def __or__(self, other: "Operand") -> "Value":
        return self.apply("or", other)

    def __xor__(self, other: "Operand") -> "Value":
        return self.apply("xor", other)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __lt__(self, other: "Operand") -> "Value":
        return self._compare("<", other)

    def __le__(self, other: "Operand") -> "Value":
        return self._compare("<=", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self._compare(">", other)

    def __ge__(self, other: "Operand") -> "Value":
        return self._compare(">=", other)

    def equals(self, other: "Operand") -> "Value":
        return self._compare("==", other)

    def differs(self, other: "Operand") -> "Value":
        return self._compare("!=", other)

    def where(self, then: "Value", otherwise: "Operand") -> "Value":
        """A selection by this condition. It never becomes a branch, which bees would mispredict."""
        condition, then, otherwise = same_lanes(self, then, then.like(otherwise))
        text = f"select {condition}, {then}, {otherwise}, !unpredictable !{{}}"
        return self.code.emit(text, then.dtype, then.lanes)

    def any(self) -> "Value":
        """Whether this condition holds in some lane."""
        if self.lanes == 1:
            return self
        bits = self.code.emit(f"bitcast {self} to i{self.lanes}", torch.int64)
        return self.code.emit(f"icmp ne i{self.lanes} {bits.name}, 0", torch.bool)

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        if dtype == torch.bool:
            return self.differs(0)
        wider = dtype.itemsize > self.dtype.itemsize
        if self.dtype == torch.bool:
            cast = "uitofp" if dtype.is_floating_point else "zext"
        elif self.dtype.is_floating_point:
            cast = ("fpext" if wider else "fptrunc") if dtype.is_floating_point else "fptosi"
        else:
            cast = "sitofp" if dtype.is_floating_point else "sext" if wider else "trunc"
        text = f"{cast} {self} to {vector_type(llvm_type(dtype), self.lanes)}"
        result = self.code.emit(text, dtype, self.lanes)
        # A number that does not fit must become some integer, so that range checks still hold.
        return self.code.emit(f"freeze {result}", dtype, self.lanes) if cast == "fptosi" else result

    def reinterpret(self, dtype: torch.dtype) -> "Value":
        """The same bits, in more lanes if the new type is narrower."""
        lanes = self.lanes * self.dtype.itemsize // dtype.itemsize
        return self.code.emit(f"bitcast {self} to {vector_type(TYPES[dtype], lanes)}", dtype, lanes)

    def spread(self, lanes: int) -> "Value":
        if lanes == self.lanes:
            return self
        kind = vector_type(TYPES[self.dtype], lanes)
        one = self.code.emit(f"insertelement {kind} poison, {self}, i32 0", self.dtype, lanes)
        text = f"shufflevector {one}, {kind} poison, <{lanes} x i32> zeroinitializer"
        return self.code.emit(text, self.dtype, lanes)

    def lane(self, number: int) -> "Value":
        return self.code.emit(f"extractelement {self}, i32 {number}", self.dtype)

    def with_lane(self, number: int, value: "Value") -> "Value":
        return self.code.emit(
            f"insertelement {self}, {value}, i32 {number}", self.dtype, self.lanes
        )

    def like(self, other: "Operand") -> "Value":
        return other if isinstance(other, Value) else self.code.literal(other, self.dtype)

    def apply(
        self, instruction: str, other: "Operand", dtype: torch.dtype | None = None
    ) -> "Value":
        left, right = same_lanes(self, self.like(other))
        return self.code.emit(
            f"{instruction} {left}, {right.name}", dtype or left.dtype, left.lanes
        )

    def intrinsic(self, name: str, *others: "Operand") -> "Value":
        """One of LLVM's own functions of floats, such as `sqrt`."""
        arguments = same_lanes(self, *map(self.like, others))
        return self.code.call(f"llvm.{name}.{_suffix(arguments[0])}", *arguments)

    def from_c_library(self, name: str, *others: "Value") -> "Value":
        """A function of C's math library, lane by lane and in double precision."""
        arguments = same_lanes(*(each.to(torch.float64) for each in (self, *others)))
        code, result = self.code, arguments[0]
        if result.lanes == 1:
            return code.call(name, *arguments).to(self.dtype)
        for lane in range(result.lanes):
            found = code.call(name, *(argument.lane(lane) for argument in arguments))
            result = result.with_lane(lane, found)
        return result.to(self.dtype)

    def _arithmetic(self, sign: str, other: "Operand") -> "Value":
        return self.apply(_ARITHMETIC[sign][_kind(self.dtype)], other)

    def _compare(self, sign: str, other: "Operand") -> "Value":
        compare = "fcmp" if self.dtype.is_floating_point else "icmp"
        return self.apply(f"{compare} {_PREDICATES[sign][_kind(self.dtype)]}", other, torch.bool)


Operand = Value | float


def llvm_type(dtype: torch.dtype) -> str:
    if dtype not in TYPES:
        raise Untraceable(f"it computes with {dtype}")
    return TYPES[dtype]


def vector_type(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def same_lanes(*values: Value) -> list[Value]:
    lanes = max(value.lanes for value in values)
    return [value.spread(lanes) for value in values]


def _kind(dtype: torch.dtype) -> int:
    return 0 if dtype.is_floating_point else 2 if dtype == torch.bool else 1


def _suffix(value: Value) -> str:
    """How the name of an intrinsic spells this value's type."""
    element = f"{'f' if value.dtype.is_floating_point else 'i'}{8 * value.dtype.itemsize}"
    return element if value.lanes == 1 else f"v{value.lanes}{element}"
