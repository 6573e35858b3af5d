"""Several values for each bee, such as a point's terms or its distances to all sources."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.fused.code import Array, Code
from torchabc.fused.operations import maximum, minimum
from torchabc.fused.values import Value

# Up to here, comparing with every entry of a sorted row is faster than searching it.
_FEW_ENTRIES = 12
# Up to these lengths, a reduction is written out: of entries to compute, and of entries to read.
_COMPUTED_IN_A_ROW, _READ_IN_A_ROW = 4, 32

CONSTANT = range(0)


class Row:
    """The last axis of a tensor. An entry's code is written only when somebody asks for it.

    If it has a `window`, entry k reads only the point's coordinates k + w, for w in the window. A
    move then changes few entries.
    """

    def __init__(
        self,
        entry: Callable[[Value], Value],
        length: int,
        window: range | None = None,
        is_stored: bool = False,
    ) -> None:
        self._entry, self.length, self.window, self.is_stored = entry, length, window, is_stored
        self._written: dict[Value, Value] = {}

    def at(self, index: Value) -> Value:
        if self.length == 1:  # it broadcasts
            index = index.like(0)
        if index not in self._written or not self._written[index].block.is_open:
            self._written[index] = self._entry(index)
        return self._written[index]

    def part(self, start: int, length: int) -> "Row":
        window = self.window and range(self.window.start + start, self.window.stop + start)
        return Row(lambda index: self.at(index + start), length, window, self.is_stored)

    def to(self, dtype: torch.dtype) -> "Row":
        return Row(lambda index: self.at(index).to(dtype), self.length, self.window, self.is_stored)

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
            return ~(self.at(place) > x)

        if self.length <= _FEW_ENTRIES:
            steps = [passed(index(place)) for place in range(self.length)]
            count = sum((step.to(torch.int64) for step in steps), index(0))
            count.steps = steps
            return count
        count, left = index(0), self.length
        while left > 1:
            count = passed(count + (left // 2 - 1)).where(count + left // 2, count)
            left -= left // 2
        return (count + passed(count).to(torch.int64)).within(self.length + 1)


def row_of(array: Array, length: int, window: range | None = None) -> Row:
    return Row(array.__getitem__, length, window, is_stored=True)


def common_window(rows: Sequence[Row], length: int) -> range | None:
    """Of a row that is computed from these, entry by entry."""
    varying = [row for row in rows if row.window != CONSTANT]
    windows = [row.window for row in varying if row.window and row.length == length]
    if len(windows) < len(varying):
        return None
    starts, stops = [w.start for w in windows], [w.stop for w in windows]
    return range(min(starts, default=0), max(stops, default=0))


def joined(rows: Sequence[Row]) -> Row:
    """One after the other."""

    def entry(index: Value) -> Value:
        found, start = list[tuple[int, Value]](), 0
        for row in rows:
            if index.known is None or start <= index.known < start + row.length:
                inside = minimum(index.like(row.length - 1), maximum(index.like(0), index - start))
                found.append((start, row.at(inside)))
            start += row.length
        chosen = found[0][1]
        for start, value in found[1:]:
            chosen = (index >= start).where(value, chosen)
        return chosen

    return Row(entry, sum(row.length for row in rows))


class Reduction(NamedTuple):
    combine: Callable[[Value, Value], Value]  # the same for (a, b) as for (b, a)
    neutral: float


SUM = Reduction(operator.add, -0.0)
PRODUCT = Reduction(operator.mul, 1.0)
LEAST = Reduction(minimum, math.inf)
GREATEST = Reduction(maximum, -math.inf)


class Vectors:
    """Working memory for `length` vectors."""

    def __init__(self, code: Code, length: int, dtype: torch.dtype) -> None:
        self._code, self._dtype = code, dtype
        self._memory = code.scratch(
            length * code.lanes, torch.int64 if dtype == torch.bool else dtype
        )

    def filled(self, row: Row) -> Row:
        """Compute all entries of a row now, and give them as a row that only reads them."""
        with self._code.loop(row.length) as index:
            self._memory[self._lanes_of(index)] = row.at(index).to(self._memory.dtype)
        return Row(self._read, row.length, is_stored=True)

    def _read(self, index: Value) -> Value:
        return self._memory[self._lanes_of(index)].to(self._dtype)

    def _lanes_of(self, index: Value) -> Value:
        return self._code.counting() + index * self._code.lanes


def stored(code: Code, row: Row, dtype: torch.dtype) -> Row:
    return row if row.is_stored else Vectors(code, row.length, dtype).filled(row)


def fold(code: Code, row: Row, reduction: Reduction, dtype: torch.dtype) -> Value:
    """In the order of `colony.reductions.fold`, so that the bits are the same."""

    def halved(row: Row) -> Row:
        half = row.length // 2
        return Row(lambda index: reduction.combine(row.at(index), row.at(index + half)), half)

    row, leftovers = row if row.length <= _COMPUTED_IN_A_ROW else stored(code, row, dtype), []
    while row.length > 1:
        if row.length % 2:
            leftovers.append(row.at(code.index(row.length - 1)))
        row = halved(row) if row.length <= _READ_IN_A_ROW else stored(code, halved(row), dtype)
    return functools.reduce(reduction.combine, leftovers, row.at(code.index(0)))


def running_sums(code: Code, row: Row, dtype: torch.dtype) -> Row:
    total = code.variable(code.literal(SUM.neutral, dtype), code.lanes)

    def next_sum(index: Value) -> Value:
        total.set(total.get() + row.at(index))
        return total.get()

    return stored(code, Row(next_sum, row.length), dtype)


def times_matrix(code: Code, row: Row, matrix: Tensor) -> Row:
    row, columns = stored(code, row, matrix.dtype), code.constant(matrix.T)

    def entry(column: Value) -> Value:
        weights = columns.from_(column * row.length)
        products = Row(lambda k: row.at(k) * weights[k], row.length, is_stored=True)
        return fold(code, products, SUM, matrix.dtype)

    return stored(code, Row(entry, matrix.shape[1]), matrix.dtype)
