"""A function in the fused cycle. Where it is made of terms, its cost grows only with log D.

Each sum (or product, or maximum) over a source's terms is kept as a binary tree of partial sums.
A candidate's sum is its new term plus one sibling on each level. That gives the very bits of adding
the whole tree again, where a running total would drift and never reach 1e-53.

A move changes as many neighbouring terms as a term reads coordinates. So they are dealt out in turn
to that many trees, and each tree has one leaf changed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.formula import Formula, with_noise
from torchabc.colony.objective import Objective
from torchabc.colony.streams import Draws
from torchabc.fused.code import Array, Memory, Piece
from torchabc.fused.operations import maximum, minimum
from torchabc.fused.purity import Lead, traced
from torchabc.fused.rows import Reduction, Row
from torchabc.fused.step import Layout, Scorer, Step
from torchabc.fused.tracing import Tracer
from torchabc.fused.values import Value

# Between two sources' trees. Without it, their roots would compete for a few lines of the cache.
_GAP = 8
# A whole function's terms that read more coordinates than this are all computed again.
_WIDEST_TERM = 4
# Tracing so many of a whole function's operations takes about a tenth of a second.
_MOST_CALLS = 1500

# Gives the value at a point, with the noise.
Function = Callable[[Tracer, Row, Draws], Tensor]


def fuse_terms(
    formula: Formula, origin: Tensor | None, noisy: bool, pure: bool, layout: Layout
) -> Scorer:
    write = _remembered if pure and origin is None else _write_terms
    return traced("the function", functools.partial(write, formula, origin, noisy, layout), pure)


def _write_terms(
    formula: Formula, origin: Tensor | None, noisy: bool, layout: Layout, lead: Lead
) -> Scorer:
    total = formula_on_rows(formula, layout, lead)

    def function(tracer: Tracer, point: Row, noise: Draws) -> Tensor:
        if origin is None:
            return total(tracer, point, noise)
        centre = tracer.row(origin)
        return total(tracer, Row(lambda j: point.at(j) - centre.at(j), point.length), noise)

    return _Sums(function, layout, lead, "score", noisy, formula.width).scorer()


_remembered = functools.lru_cache(maxsize=256)(_write_terms)


def formula_on_rows(formula: Formula, layout: Layout, lead: Lead) -> Function:
    """Each term is traced by itself, so that it may have an axis of its own to sum over."""

    def terms_at(own: Tracer, point: Row, j: Value) -> list[Value]:
        window = [own.example(point.at(j + place)) for place in range(formula.width)]
        return list(map(own.value, own.run(formula.terms_at, window, j)))

    trial = layout.step().code
    anywhere = Row(trial.state("", layout.dtype).__getitem__, layout.dim)
    kinds = len(terms_at(Tracer(trial, lead), anywhere, trial.argument(0)))

    def function(tracer: Tracer, point: Row, noise: Draws) -> Tensor:
        written: dict[Value, list[Value]] = {}

        def term(kind: int, j: Value) -> Value:
            if j not in written or not written[j][kind].block.is_open:
                written[j] = terms_at(Tracer(tracer.code, lead), point, j)
            return written[j][kind]

        count, window = layout.dim - formula.width + 1, range(formula.width)
        terms = (Row(functools.partial(term, kind), count, window) for kind in range(kinds))
        total = tracer.run(formula.total, [tracer.example_row(row, layout.dtype) for row in terms])
        return tracer.run(with_noise, total, noise)

    return function


def fuse_whole(part: Objective, is_constraint: bool, layout: Layout) -> Scorer:
    """From `score_points`, with all that it does before and after a user's function."""

    def function(tracer: Tracer, point: Row, noise: Draws) -> Tensor:
        tracer.calls_left = _MOST_CALLS
        return tracer.run(part.score_points, tracer.example_row(point, layout.dtype), noise).value

    def write(lead: Lead) -> Scorer:
        result = "excess" if is_constraint else "score"
        return _Sums(function, layout, lead, result, part.noisy, _WIDEST_TERM).scorer()

    return traced("a constraint" if is_constraint else "the function", write, pure=False)


class _Tree(NamedTuple):
    """Its leaves are every `ways`-th term, from `way` on. Node n has the children 2n and 2n + 1."""

    name: str
    reduction: Reduction
    terms: int
    way: int
    ways: int

    @property
    def depth(self) -> int:
        return (-(-self.terms // self.ways) - 1).bit_length()

    @property
    def leaves(self) -> int:
        return 1 << self.depth

    @property
    def size(self) -> int:
        return 2 * self.leaves + _GAP

    def nodes(self, step: Step) -> Memory:
        """Of all sources, one after the other."""
        return step.of_run(self.name, step.layout.dtype, step.layout.sources * self.size)

    def change(self, step: Step) -> tuple[Array, Array]:
        """For each bee, the leaf that its candidate changes, and the new term."""
        leaf = step.per_bee(f"leaf of {self.name}", torch.int64)
        return leaf, step.per_bee(f"term of {self.name}", step.layout.dtype)

    def path(self, step: Step, bee: Value, leaf: Value, term: Value) -> list[tuple[Value, Value]]:
        """The new nodes, from a changed leaf up to the root, each with its place in `nodes`."""
        nodes, start = self.nodes(step), step.source[bee] * self.size
        path = [(start + leaf, term)]
        for _ in range(self.depth):
            term = self.reduction.combine(term, nodes[start + (leaf ^ 1)])
            leaf = leaf.apply("lshr", 1)
            path.append((start + leaf, term))
        return path


class _Sums(NamedTuple):
    """Writes the pieces of a function."""

    function: Function
    layout: Layout
    lead: Lead
    result: str  # "score" or "excess"
    noisy: bool
    widest: int

    def scorer(self) -> Scorer:
        score, trees = self._scoring()
        if not trees:
            return Scorer((score,))
        sums = tuple((tree.name, tree.size) for tree in trees)
        return Scorer((score,), (self._keeping(trees),), (self._renewing(),), sums)

    def _scoring(self) -> tuple[Piece, list[_Tree]]:
        step, trees = self.layout.step(), list[_Tree]()
        tracer = Tracer(step.code, self.lead)
        with step.each_bee() as bee:
            changed = step.coordinate[bee]

            def with_new_leaf(tree: _Tree, row: Row) -> Value:
                j = self._touched(tree, row, changed)
                leaf, term = j.apply("udiv", tree.ways) + tree.leaves, row.at(j)
                leaves, terms = tree.change(step)
                leaves[bee], terms[bee] = leaf, term
                return tree.path(step, bee, leaf, term)[-1][1]

            def candidate_at(j: Value) -> Value:
                return step.value[bee] if j is changed else step.candidate_at(bee, j)

            tracer.reduce = functools.partial(self._reduce, trees, with_new_leaf, tracer.fold)
            noise = (tracer.example(step.noise[bee]),) if self.noisy else ()
            point = Row(candidate_at, self.layout.dim, range(1))
            total = tracer.value(self.function(tracer, point, noise))
            if self.result == "score":
                step.score[bee] = total
            else:
                step.excess[bee] = step.excess[bee] + total
        return step.code.finish(), trees

    def _touched(self, tree: _Tree, row: Row, changed: Value) -> Value:
        """The one of the tree's terms that can read the changed coordinate."""
        assert row.window
        first = changed
        if row.length < self.layout.dim:
            first = maximum(first.like(0), changed - row.window[-1])
            first = minimum(first.like(row.length - tree.ways), first)
        if tree.ways == 1:
            return first
        ahead = -first.apply("urem", tree.ways) + tree.way
        return first + (ahead < 0).where(ahead + tree.ways, ahead)

    def _keeping(self, trees: list[_Tree]) -> Piece:
        step = self.layout.step()
        with step.each_winner() as bee:
            paths = [t.path(step, bee, *(each[bee] for each in t.change(step))) for t in trees]
            for tree, path in zip(trees, paths, strict=True):
                for place, total in path:
                    tree.nodes(step)[place] = total
        return step.code.finish()

    def _renewing(self) -> Piece:
        step = self.layout.step()
        code, tracer = step.code, Tracer(step.code, self.lead)
        code.reports_faults = False  # the totals below are made up, and scoring finds real faults
        with code.loop(code.argument(2)) as offset:
            source, unused = code.argument(1) + offset, code.literal(1.0, self.layout.dtype)

            def build(tree: _Tree, row: Row) -> Value:
                nodes = tree.nodes(step).from_(source * tree.size)
                with code.across(tree.leaves) as leaf:
                    j = leaf * tree.ways + tree.way
                    term = row.at((j < tree.terms).where(j, 0))
                    term = (j < tree.terms).where(term, tree.reduction.neutral)
                    nodes.part(tree.depth)[leaf + tree.leaves] = term
                for level in reversed(range(tree.depth)):
                    with code.across(1 << level) as place:
                        node, below = place + (1 << level), nodes.part(level + 1)
                        total = tree.reduction.combine(below[node * 2], below[node * 2 + 1])
                        nodes.part(level)[node] = total
                return unused

            def skip(row: Row, reduction: Reduction, dtype: torch.dtype) -> Value:
                return unused.to(dtype)

            tracer.reduce = functools.partial(self._reduce, [], build, skip)
            noise = (tracer.example(unused.to(torch.float64)),) if self.noisy else ()
            x = step.x.from_(source * self.layout.dim)
            self.function(tracer, Row(x.__getitem__, self.layout.dim, range(1)), noise)
        return code.finish()

    def _reduce(
        self,
        trees: list[_Tree],
        root: Callable[[_Tree, Row], Value],
        otherwise: Callable[[Row, Reduction, torch.dtype], Value],
        row: Row,
        reduction: Reduction,
        dtype: torch.dtype,
    ) -> Value:
        """A reduction that can have trees is added to them, and `root` gives the total of each."""
        if not row.window or len(row.window) > self.widest or dtype != self.layout.dtype:
            return otherwise(row, reduction, dtype)
        ways, roots = min(len(row.window), row.length), []
        for way in range(ways):
            trees.append(
                _Tree(f"{self.result} sums {len(trees)}", reduction, row.length, way, ways)
            )
            roots.append(root(trees[-1], row))
        return functools.reduce(reduction.combine, roots)
