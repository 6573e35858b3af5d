"""A separable function in the fused loop, at a cost that grows only with the logarithm of D.

Each sum (or product, or maximum) over a source's terms is kept as a binary tree of partial sums.
A candidate's sum is its new term plus one sibling on each level. That gives the very bits of adding
the whole tree again, where a running total would drift and never reach 1e-53.

A move changes `width` neighbouring terms, so they are dealt out in turn to that many trees, and
each tree has one leaf changed.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.formula import Formula, with_noise
from torchabc.fused.code import Memory, Piece
from torchabc.fused.purity import traced
from torchabc.fused.rows import Reduction, Row
from torchabc.fused.step import Layout, Scorer, Step
from torchabc.fused.tracing import Tracer
from torchabc.fused.values import Value

# Between two sources' trees. Without it, their roots would compete for a few lines of the cache.
_GAP = 8


def fuse_terms(
    formula: Formula, origin: Tensor | None, noisy: bool, pure: bool, layout: Layout
) -> Scorer:
    write = _remembered if pure and origin is None else _write
    return traced("the function", lambda: write(formula, origin, noisy, layout), pure)


def _write(formula: Formula, origin: Tensor | None, noisy: bool, layout: Layout) -> Scorer:
    trees = _Trees(formula, origin, layout)
    score, reductions = trees.scoring(noisy)
    if not reductions:
        return Scorer([score])
    sizes = (trees.size,) * len(reductions)
    return Scorer([score], trees.keeping(reductions), trees.renewing(), sizes)


_remembered = functools.lru_cache(maxsize=256)(_write)


def total_of(tracer: Tracer, formula: Formula, point: Row, dtype: torch.dtype, j: Value) -> Tensor:
    """The formula's value at a point. The terms at `j` are traced first, to count their kinds."""

    @functools.cache
    def terms_at(j: Value) -> list[Value]:
        window = [point.at(j + place if place else j) for place in range(formula.width)]
        own = Tracer(tracer.code, tracer.lanes)  # a sum within a term is no sum over the terms
        return list(map(own.value, own.run(formula.terms_at, list(map(own.example, window)), j)))

    def row_of_kind(kind: int) -> Tensor:
        row = Row(lambda j: terms_at(j)[kind], point.length - formula.width + 1, local=True)
        return tracer.example_row(row, dtype)

    return tracer.run(formula.total, list(map(row_of_kind, range(len(terms_at(j))))))


def write_score(step: Step, tracer: Tracer, bee: Value, total: Tensor, noisy: bool) -> None:
    noise = (tracer.example(step.noise[bee]),) if noisy else ()
    step.score[bee] = tracer.compute(with_noise, total, noise)


class _Change(NamedTuple):
    """For each bee, the leaf of one tree that its candidate changes, and the new entry."""

    node: Memory
    entry: Memory


class _Trees:
    """Node n of a tree has the children 2n and 2n + 1, and node 1 is the root."""

    def __init__(self, formula: Formula, origin: Tensor | None, layout: Layout) -> None:
        self._formula, self._origin, self._layout = formula, origin, layout
        self._terms = layout.dim - formula.width + 1
        self._ways = min(formula.width, self._terms)
        self._depth = (-(-self._terms // self._ways) - 1).bit_length()
        self._leaves = 2**self._depth
        self.size = 2 * self._leaves + _GAP

    def scoring(self, noisy: bool) -> tuple[Piece, list[Reduction]]:
        """The piece, and the reduction of each tree that it turns out to need."""
        step, ways, reductions = Step(self._layout), self._ways, list[Reduction]()
        code, tracer = step.code, Tracer(step.code, self._layout.lanes)
        with code.across(code.arguments[1], self._layout.lanes) as bee:
            changed, start = step.coordinate[bee], step.source[bee] * self.size
            first = tracer.value(tracer.run(self._formula.touched_terms, changed, self._terms)[0])
            turn = first.apply("urem", ways)
            # For each tree, the one of its terms that the move touches.
            touched = [
                first + (turn > way).where(-turn + (way + ways), -turn + way) if ways > 1 else first
                for way in range(ways)
            ]

            def with_new_leaf(number: int, way: int, row: Row, reduction: Reduction) -> Value:
                reductions.append(reduction)
                tree, change = self._tree(step, number), self._change(step, number)
                node = touched[way].apply("udiv", ways) + self._leaves
                total = row.at(touched[way])
                change.node[bee], change.entry[bee] = node, total
                for _ in range(self._depth):
                    total = reduction.combine(total, tree[start + (node ^ 1)])
                    node = node.apply("lshr", 1)
                return total

            def candidate_at(j: Value) -> Value:
                return step.value[bee] if j is changed else step.candidate_at(bee, j)

            total = self._total(tracer, candidate_at, touched[0], with_new_leaf)
            write_score(step, tracer, bee, total, noisy)
        return code.finish(), reductions

    def keeping(self, reductions: list[Reduction]) -> Piece:
        step = Step(self._layout)
        code = step.code
        with code.loop(code.arguments[1]) as winner:
            bee = code.state("winners", torch.int64)[winner]
            start = step.source[bee] * self.size
            for number, reduction in enumerate(reductions):
                tree, change = self._tree(step, number).from_(start), self._change(step, number)
                node, total = change.node[bee], change.entry[bee]
                tree[node] = total
                for _ in range(self._depth):
                    total = reduction.combine(total, tree[node ^ 1])
                    node = node.apply("lshr", 1)
                    tree[node] = total
        return code.finish()

    def renewing(self) -> Piece:
        step, leaves = Step(self._layout), self._leaves
        code, (_, first, count) = step.code, step.code.arguments
        with code.loop(count) as offset:
            source = first + offset

            def built(number: int, way: int, row: Row, reduction: Reduction) -> Value:
                tree = self._tree(step, number).from_(source * self.size)
                with code.loop(leaves) as leaf:
                    tree[leaf + leaves] = reduction.neutral
                with code.loop(len(range(way, self._terms, self._ways))) as leaf:
                    tree[leaf + leaves] = row.at(leaf * self._ways + way)
                if self._depth:
                    with code.loop(leaves - 1) as back:
                        node = -back + (leaves - 1)
                        tree[node] = reduction.combine(tree[node * 2], tree[node * 2 + 1])
                return tree[1]

            point = step.x.from_(source * self._layout.dim)
            self._total(Tracer(code, 1), point.__getitem__, code.index(0), built)
        return code.finish()

    def _total(
        self,
        tracer: Tracer,
        coordinate: Callable[[Value], Value],
        j: Value,
        root: Callable[[int, int, Row, Reduction], Value],
    ) -> Tensor:
        """Trace the formula. Where a reduction has trees, `root` gives the total of each."""
        layout, numbers = self._layout, itertools.count()
        origin = None if self._origin is None else tracer.code.constant(self._origin)

        def roots(row: Row, reduction: Reduction) -> Iterator[Value]:
            return (root(next(numbers), way, row, reduction) for way in range(self._ways))

        def reduce(row: Row, reduction: Reduction, dtype: torch.dtype) -> Value:
            if row.local and row.length == self._terms and dtype == layout.dtype:
                return functools.reduce(reduction.combine, roots(row, reduction))
            return tracer.fold(row, reduction, dtype)

        tracer.reduce = reduce
        shifted = coordinate if origin is None else lambda j: coordinate(j) - origin[j]
        return total_of(tracer, self._formula, Row(shifted, layout.dim), layout.dtype, j)

    def _tree(self, step: Step, number: int) -> Memory:
        return step.of_run(f"sums.{number}", self._layout.dtype, self._layout.sources * self.size)

    def _change(self, step: Step, number: int) -> _Change:
        bees, scratch = self._layout.padded_bees, step.code.scratch
        node = scratch(bees, torch.int64, f"changed node {number}")
        return _Change(node, scratch(bees, self._layout.dtype, f"changed entry {number}"))
