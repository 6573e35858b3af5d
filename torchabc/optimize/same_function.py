"""Refuses to resume a checkpoint with other functions than those that it was saved with.

Source text cannot show that, since a function may read globals, arguments and files. So two stored
points of each run are evaluated again: its best, and a *witness* from its first step. The witness
shows a change that leaves the best point's scores as they were, such as a looser constraint.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchabc.colony.hive import Best
from torchabc.colony.ranking import Scores, comparable, ordinary_size, reported
from torchabc.colony.streams import global_generators
from torchabc.optimize.disagreement import coarsest, disagree
from torchabc.optimize.search import Search
from torchabc.optimize.vectorized import Vectorized

# Of a run, which are not counted. Those that are left after a mismatch tell noise from change.
_MOST_EVALUATIONS = 3
# A noisy best value is a lucky one, but not by this many times the range of new evaluations.
_MOST_LUCK = 100
# A best point often lies on a constraint, where rounding may put it this share of the scale beyond.
_VIOLATION_BY_ROUNDING = 1e-6


def check_same_function(search: Search, path: Path) -> None:
    """Raise a `ValueError` if the functions of a restored search score its points otherwise."""
    if not search.evals:
        for part in search.one_by_one_parts():
            part.forget_if_outdated(search.options.dtype)
        return
    best = search.best()
    with _uncounted(search):
        if search.witness is None:
            first = search.trace(up_to_now=True)
            usual = Scores(search.options.sign * first.value[:, :1], first.violation[:, :1])
            _check(search, path, best, usual, _MOST_EVALUATIONS)
            return
        is_noisy = _check(search, path, best, search.witness.scores, _MOST_EVALUATIONS)
        if not is_noisy:
            _check(search, path, search.witness, best.scores, _MOST_EVALUATIONS - 1)


@contextlib.contextmanager
def _uncounted(search: Search) -> Iterator[None]:
    """Evaluations within it really call the functions, and leave no trace in the search."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for part in search.one_by_one_parts():
            stack.enter_context(part.without_memory())
        yield


def _check(search: Search, path: Path, stored: Best, usual: Scores, evaluations: int) -> bool:
    """Evaluate stored points again, and refuse other scores. It returns whether they are noisy."""
    expected = _as_columns(stored.scores)
    with global_generators() as has_drawn:
        found = _evaluate(search, stored.x)
        wrong = _mismatches(search, found, expected, _as_columns(usual))
        if not wrong.any():
            return False
        repeats = [_evaluate(search, stored.x) for _ in range(evaluations - 1)]
        samples = torch.stack([found, *repeats])
        noise = (samples.amax(0) - samples.amin(0)).nan_to_num(nan=0)
        if has_drawn() and not noise.any():  # noise with few values may repeat itself
            return True
    # Two evaluations say too little about the size of the noise.
    luck = _MOST_LUCK if evaluations > 2 else torch.inf
    for column, name in enumerate(("value", "violation")):
        runs = wrong[:, column]
        if not runs.any():
            continue
        gap = (found - expected)[runs, column].abs().median()
        if not noise[:, column].any() or gap > luck * noise[runs, column].max():
            run = int(runs.nonzero()[0])
            raise ValueError(_refusal(search, path, name, run, expected[run], found[run]))
    return True


def _as_columns(scores: Scores) -> Tensor:
    """Scores [runs, 1] as a table [runs, 2] of the value and the violation."""
    if scores.violation is None:
        return torch.cat([scores.value, torch.zeros_like(scores.value)], 1)
    return torch.cat([scores.value, scores.violation], 1)


def _evaluate(search: Search, x: Tensor) -> Tensor:
    value, violation = search.score_points(x.clone())
    return _as_columns(comparable(Scores(search.options.sign * value, violation)))


def _mismatches(search: Search, found: Tensor, expected: Tensor, usual: Tensor) -> Tensor:
    """A mask [runs, 2] of the values and the violations that have changed."""
    dtypes = [search.options.dtype]
    dtypes += [part.dtype for part in search.evaluator.parts if isinstance(part, Vectorized)]
    wrong = disagree(found, expected, usual, coarsest(dtypes))

    scale = ordinary_size(torch.maximum(expected[:, 1], usual[:, 1]))
    scale = torch.where(scale > 0, scale, 1)
    is_rounding = (found[:, 1] - expected[:, 1]).abs() <= _VIOLATION_BY_ROUNDING * scale
    wrong[:, 1] &= ~is_rounding
    # With evaluate_infeasible=False, such a point has no value of its own.
    largest = torch.finfo(found.dtype).max
    was_skipped = (found[:, 0] == largest) | (expected[:, 0] == largest)
    wrong[:, 0] &= ~(was_skipped & ((found[:, 1] > 0) | (expected[:, 1] > 0)))
    if search.evaluator.noisy:  # a built-in function, which the checkpoint knows by its name
        wrong[:, 0] = False
    return wrong


def _refusal(search: Search, path: Path, name: str, run: int, then: Tensor, now: Tensor) -> str:
    if name == "value":
        cause = "another function or other args"
        before, after = search.options.sign * reported(torch.stack([then[0], now[0]]))
    else:
        cause = "other constraints"
        before, after = then[1], now[1]
    return (
        f"checkpoint {path} was saved with {cause}: a point of run {run} had the {name}"
        f" {float(before):.10g}, and now has {float(after):.10g}. For a new search, give another"
        " checkpoint or delete this one"
    )
