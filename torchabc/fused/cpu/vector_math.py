"""Sines, cosines and exponentials for all lanes at once. The C library takes one at a time.

They are within two units in the last place of the library's, which takes over for huge arguments.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import torch

from torchabc.fused.code import Code
from torchabc.fused.values import Operand, Value

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_LN_2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
# Up to here, a count of quarter turns has 19 bits, so its product with a part of π/2 is exact.
_LARGEST_ANGLE = 8e5
_LARGEST_EXPONENT = 708.0  # beyond it, the result may be subnormal or infinite
# Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2**52
# Taylor's series. Where each is used, the first term left out is below 1e-17.
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
_EXPONENTIAL = [1 / math.factorial(n) for n in range(2, 14)]


def _wave(name: str, code: Code, angle: Value) -> Value:
    quarters, rest = _reduced(angle, _HALF_PI, (32, 65, 98))
    square = rest * rest
    sine = _times_plus(rest * square, _polynomial(square, _SINE), rest)
    cosine = _times_plus(square, _polynomial(square, _COSINE), 1.0)
    quadrant = quarters + int(name == "cos")
    size = (quadrant & 1).equals(0).where(sine, cosine)
    flipped = size.reinterpret(torch.int64) ^ (quadrant & 2).apply("shl", 62)
    return _unless_huge(code, name, angle, _LARGEST_ANGLE, flipped.reinterpret(torch.float64))


def _exp(code: Code, x: Value) -> Value:
    doublings, rest = _reduced(x, _LN_2, (32,))
    scale = (doublings + 1023).apply("shl", 52).reinterpret(torch.float64)
    linear = rest + 1
    rounded_off = rest - (linear - 1)
    near_one = linear + _times_plus(rest * rest, _polynomial(rest, _EXPONENTIAL), rounded_off)
    return _unless_huge(code, "exp", x, _LARGEST_EXPONENT, near_one * scale)


FUNCTIONS: dict[str, Callable[[Code, Value], Value]] = {
    "sin": functools.partial(_wave, "sin"),
    "cos": functools.partial(_wave, "cos"),
    "exp": _exp,
}


def _reduced(x: Value, unit: Fraction, cuts: tuple[int, ...]) -> tuple[Value, Value]:
    """The nearest count of units, in the low bits of an integer, and what is left of `x`.

    The unit is taken off in parts, cut after so many bits, so that the products are exact.
    """
    parts: list[Fraction] = []
    for bits in cuts:
        parts.append(Fraction(round((unit - sum(parts)) * 2**bits), 2**bits))
    rounded = _times_plus(x, float(1 / unit), _ROUNDER)
    count = rounded - _ROUNDER
    for part in (*parts, unit - sum(parts)):
        x = _times_plus(count, -float(part), x)
    return rounded.reinterpret(torch.int64), x


def _unless_huge(code: Code, name: str, x: Value, largest: float, ours: Value) -> Value:
    result, huge = code.variable(ours), x.apply("abs") > largest
    with code.only_if(huge.any()):
        exact = code.compute("call", torch.float64, x, detail=name)
        result.set(huge.where(exact, result.get()))
    return result.get()


def _polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """Estrin's scheme, whose multiplications need not wait for each other."""
    pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
    halved = [_times_plus(x, high, low) for low, high in pairs]
    if len(coefficients) == 2:
        return halved[0]
    return _polynomial(x * x, [*halved, *coefficients[2 * len(halved) :]])


def _times_plus(x: Value, factor: Operand, addend: Operand) -> Value:
    # A number from the table costs one instruction less than a literal.
    operands = (x.code.number(n, x.dtype) if isinstance(n, float) else n for n in (factor, addend))
    return x.apply("fmuladd", *operands)
