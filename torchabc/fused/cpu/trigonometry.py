"""Sines and cosines for all lanes at once. The C library takes one number at a time.

They are within two units in the last place of the library's, which takes over for huge angles.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import torch

from torchabc.fused.code import Code
from torchabc.fused.values import Operand, Value

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
# Up to here, a count of quarter turns has 19 bits, so its product with a part of π/2 is exact.
_LARGEST_ANGLE = 8e5
# Adding this rounds to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2**52


def _parts_of_half_pi() -> list[float]:
    parts: list[Fraction] = []
    for bits in (32, 65, 98):
        parts.append(Fraction(round((_HALF_PI - sum(parts)) * 2**bits), 2**bits))
    return [*map(float, parts), float(_HALF_PI - sum(parts))]


_PARTS = _parts_of_half_pi()
# Taylor's series. Within an eighth of a turn, the first term left out is below 1e-17.
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
QUARTERS_AHEAD = {"sin": 0, "cos": 1}


def wave(code: Code, name: str, angle: Value) -> Value:
    rounded = _times_plus(angle, float(1 / _HALF_PI), _ROUNDER)
    quarters, rest = rounded - _ROUNDER, angle
    for part in _PARTS:
        rest = _times_plus(quarters, -part, rest)
    square = rest * rest
    sine = _times_plus(rest * square, _polynomial(square, _SINE), rest)
    cosine = _times_plus(square, _polynomial(square, _COSINE), 1.0)
    quadrant = rounded.reinterpret(torch.int64) + QUARTERS_AHEAD[name]
    size = (quadrant & 1).equals(0).where(sine, cosine)
    flipped = size.reinterpret(torch.int64) ^ (quadrant & 2).apply("shl", 62)
    result = code.variable(flipped.reinterpret(torch.float64))

    huge = angle.apply("abs") > _LARGEST_ANGLE
    with code.only_if(huge.any()):
        exact = code.compute("call", torch.float64, angle, detail=name)
        result.set(huge.where(exact, result.get()))
    return result.get()


def _polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """Estrin's scheme, whose multiplications need not wait for each other."""
    pairs = zip(coefficients[::2], coefficients[1::2], strict=True)
    halved = [_times_plus(x, high, low) for low, high in pairs]
    return halved[0] if len(halved) == 1 else _polynomial(x * x, halved)


def _times_plus(x: Value, factor: Operand, addend: Operand) -> Value:
    # A number from the table costs one instruction less than a literal.
    operands = (x.code.number(n, x.dtype) if isinstance(n, float) else n for n in (factor, addend))
    return x.apply("fmuladd", *operands)
