"""Several values for each bee, such as a point's terms or its distances to all sources."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchabc.fused.code import Code, Memory
from torchabc.fused.operations import maximum, minimum
from torchabc.fused.values import Value

# Up to here, comparing with every entry of a sorted row is faster than searching it.
_FEW_ENTRIES = 12


class Row:
    """The last axis of a tensor. An entry's code is written only when somebody asks for it.

    In a `local` row, entry k depends on the k-th terms alone, so a move changes few entries.
    """

    def __init__(self, entry: Callable[[Value], Value], length: int, local: bool = False) -> None:
        self._entry, self.length, self.local = entry, length, local
        self._written: dict[str, Value] = {}

    def at(self, index: Value) -> Value:
        if self.length == 1:  # it broadcasts
            index = index.like(0)
        if index.name not in self._written:
            self._written[index.name] = self._entry(index)
        return self._written[index.name]

    def look_up(self, index: Value) -> Value:
        """The entry at an index that torch code has computed, and that may be out of range."""
        if index.steps is None or len(index.steps) >= self.length:
            return self.at(index.code.checked(index.to(torch.int64), self.length))
        found = self.at(index.like(0))
        for place, passed in enumerate(index.steps, start=1):
            found = passed.where(self.at(index.like(place)), found)
        return found

    def count_up_to(self, x: Value) -> Value:
        """How many entries of this rising row are at most `x`. NaN counts as the largest."""
        index = x.code.index

        def passed(place: Value) -> Value:
            return ~(self.at(place).to(x.dtype) > x)

        if self.length <= _FEW_ENTRIES:
            steps = [passed(index(place)) for place in range(self.length)]
            count = sum((step.to(torch.int64) for step in steps), index(0))
            count.steps = steps
            return count
        count, left = index(0), self.length
        while left > 1:
            count = passed(count + (left // 2 - 1)).where(count + left // 2, count)
            left -= left // 2
        return count + passed(count).to(torch.int64)


class Reduction(NamedTuple):
    combine: Callable[[Value, Value], Value]  # the same for (a, b) as for (b, a)
    neutral: float


SUM = Reduction(operator.add, -0.0)
PRODUCT = Reduction(operator.mul, 1.0)
LEAST = Reduction(minimum, math.inf)
GREATEST = Reduction(maximum, -math.inf)


class Vectors:
    """Working memory for `length` values of `lanes` lanes each."""

    def __init__(self, code: Code, length: int, lanes: int, dtype: torch.dtype) -> None:
        self._memory, self._lanes, self.length = code.scratch(length * lanes, dtype), lanes, length

    def __getitem__(self, index: Value | int) -> Value:
        return self._memory[self._lanes_of(index)]

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self._memory[self._lanes_of(index)] = value

    def filled(self, row: Row) -> Row:
        """Compute all entries of a row now, and give them as a row that only reads them."""
        with self._memory.code.loop(row.length) as index:
            self[index] = row.at(index).to(self._memory.dtype)
        return Row(self.__getitem__, row.length)

    def _lanes_of(self, index: Value | int) -> Value:
        code = self._memory.code
        return code.counting(code.index(0), self._lanes) + code.index(index) * self._lanes


def row_of(memory: Memory, length: int) -> Row:
    return Row(memory.__getitem__, length, local=True)


def fold(code: Code, row: Row, reduction: Reduction, dtype: torch.dtype, lanes: int) -> Value:
    """In the order of `colony.reductions.fold`, so that the bits are the same."""
    entries = Vectors(code, row.length, lanes, torch.int64 if dtype == torch.bool else dtype)
    entries.filled(row)
    length, leftovers = row.length, []
    while length > 1:
        half = length // 2
        if length % 2:
            leftovers.append(entries[length - 1])
        with code.loop(half) as index:
            entries[index] = reduction.combine(entries[index], entries[index + half])
        length = half
    total = entries[0]
    for leftover in leftovers:
        total = reduction.combine(total, leftover)
    return total.to(dtype)
