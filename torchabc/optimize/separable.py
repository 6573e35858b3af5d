"""Functions made of per-coordinate terms, of which a move changes only one or two."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchabc.checks import check_callable, check_number, check_whole
from torchabc.colony.candidates import Candidates, Replacements, read_coordinate, with_column
from torchabc.colony.compiling import Compiler
from torchabc.colony.hive import put_row, take_rows
from torchabc.colony.objective import Objective
from torchabc.colony.ranking import Scores
from torchabc.colony.reductions import ordered_sum
from torchabc.colony.space import look_up
from torchabc.optimize.bounds import read_bounds
from torchabc.optimize.problem import Problem

Terms = tuple[Tensor, ...]  # a tensor for each kind of term
Changes = tuple[tuple[Tensor, Terms], ...]  # the index of each recomputed term, and its values


def add_up(*terms: Tensor) -> Tensor:
    total = ordered_sum(terms[0])
    for more in terms[1:]:
        total = total + ordered_sum(more)
    return total


class Formula(NamedTuple):
    terms: Callable[..., Tensor | Terms]
    combine: Callable[..., Tensor] = add_up
    width: int = 1

    def terms_at(self, window: Sequence[Tensor], j: Tensor) -> Terms:
        found = self.terms(*window, j)
        found = found if isinstance(found, tuple) else (found,)
        for term in found:
            _check_shape("terms", term, window[0].shape, "the shape of its first argument")
        return tuple(term.to(window[0].dtype) for term in found)

    def all_terms(self, x: Tensor) -> Terms:
        count = x.shape[-1] - self.width + 1
        window = [x[..., place : place + count] for place in range(self.width)]
        return self.terms_at(window, torch.arange(count, device=x.device))

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        value = self.combine(*terms)
        _check_shape("combine", value, terms[0].shape[:-1], "its arguments without their last axis")
        return value.to(terms[0].dtype)


def _check_shape(name: str, found: Any, shape: Sequence[int], meaning: str) -> None:
    if not isinstance(found, Tensor) or found.shape != shape:
        actual = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise ValueError(f"{name} must return a tensor {list(shape)}, {meaning}, not {actual}")


class Separable(Problem):
    """A function declared as per-coordinate terms, which is then evaluated incrementally.

    Args:
        terms: `terms(x, j)` gives, element by element, the term of the value `x` at coordinate
            `j`, or a tuple of such terms. With `width=2` it is `terms(x, x_next, j)`, and so on.
        bounds: As for `minimize`.
        combine: Turns the terms, each [..., D - width + 1], into values [...]. It sums by default.
        width: How many neighbouring coordinates a term reads.
        name: The label in logs and reports.
        optimum: The best value, if it is known.
    """

    def __init__(
        self,
        terms: Callable[..., Tensor | Terms],
        bounds: Any,
        *,
        combine: Callable[..., Tensor] = add_up,
        width: int = 1,
        name: str = "separable",
        optimum: float | None = None,
    ) -> None:
        check_callable("terms", terms)
        check_callable("combine", combine)
        self.bounds = read_bounds(bounds)
        self.name = name
        self.optimum = None if optimum is None else check_number("optimum", optimum)
        self.formula = Formula(terms, combine, check_whole("width", width, 1, len(self.bounds)))

    def __call__(self, x: Tensor) -> Tensor:
        return self.formula.total(self.formula.all_terms(self._points(x)))

    def make_objective(
        self, compiler: Compiler, device: torch.device, dtype: torch.dtype
    ) -> Objective:
        return Incremental(self.formula, compiler, pure=False)


def _less_origin(x: Tensor, origin: Tensor | None) -> Tensor:
    return x if origin is None else x - origin


def _score_changes(
    x: Tensor, cache: Terms, candidates: Candidates, origin: Tensor | None, *, formula: Formula
) -> tuple[Tensor, Changes]:
    source, changed, width = candidates.source, candidates.coordinate, formula.width
    count = cache[0].shape[2]
    touched = min(width, count)

    def value_at(j: Tensor) -> Tensor:
        value = candidates.value
        if width > 1:
            value = torch.where(
                j == changed, value, read_coordinate(x.flatten(1), x.shape[2], source, j)
            )
        return value if origin is None else value - look_up(origin, j)

    first = changed if width == 1 else (changed - width + 1).clamp(0, count - touched)
    places = [first, *(first + step for step in range(1, touched + width - 1))]
    values = [value_at(j) for j in places]
    changes = tuple(
        (places[step], formula.terms_at(values[step : step + width], places[step]))
        for step in range(touched)
    )
    # The terms are added up anew: a running total would drift, and never reach 1e-53.
    rows = [take_rows(table, source) for table in cache]
    for j, terms in changes:
        rows = [with_column(row, j, term) for row, term in zip(rows, terms, strict=True)]
    return formula.total(rows), changes


def _keep_changes(cache: Terms, replacements: Replacements, changes: Changes) -> None:
    for j, terms in changes:
        for table, term in zip(cache, terms, strict=True):
            replacements.write(table, j, term)


def _redraw_terms(
    x: Tensor, cache: Terms, source: Tensor, origin: Tensor | None, *, formula: Formula
) -> None:
    terms = formula.all_terms(_less_origin(take_rows(x, source), origin))
    for table, row in zip(cache, terms, strict=True):
        put_row(table, source, row)


class Incremental(Objective):
    """Keeps every source's terms, and recomputes only those that a move touches."""

    def __init__(
        self,
        formula: Formula,
        compiler: Compiler,
        pure: bool,
        origin: Tensor | None = None,
        noisy: bool = False,
    ) -> None:
        super().__init__(compiler)
        self.replayable = pure or compiler.enabled
        self.noise_draws = int(noisy)
        self._formula, self._origin = formula, origin
        with_formula: Callable[..., Any] = compiler.own if pure else compiler.foreign
        self._score = with_formula(_score_changes, formula=formula)
        self._redraw = with_formula(_redraw_terms, formula=formula)
        self._keep = {aligned: compiler.own(_keep_changes, simd=False) for aligned in (True, False)}
        self._changes: Changes = ()

    def score_points(self, points: Tensor, noise: Sequence[Tensor], regular: bool) -> Scores:
        terms = self._formula.all_terms(_less_origin(points, self._origin))
        return add_noise(self._formula.total(terms), noise)

    def score_candidates(
        self, x: Tensor, candidates: Candidates, noise: Sequence[Tensor], regular: bool
    ) -> Scores:
        arguments = x, self.cache, candidates, self._origin
        if regular:
            value, self._changes = self._score(*arguments)
        else:
            value, self._changes = _score_changes(*arguments, formula=self._formula)
        return add_noise(value, noise)

    def adopt(self, x: Tensor) -> None:
        terms = self._formula.all_terms(_less_origin(x, self._origin))
        self.cache = tuple(term.clone(memory_format=torch.contiguous_format) for term in terms)

    def keep(self, replacements: Replacements, regular: bool) -> None:
        keep = self._keep[replacements.bee is None] if regular else _keep_changes
        keep(self.cache, replacements, self._changes)

    def redraw(self, x: Tensor, source: Tensor) -> None:
        self._redraw(x, self.cache, source, self._origin)


def add_noise(value: Tensor, noise: Sequence[Tensor]) -> Scores:
    return Scores(value + noise[0].to(value.dtype) if noise else value)
