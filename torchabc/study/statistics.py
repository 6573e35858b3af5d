"""Statistics over runs. A run that is infeasible, or has no finite value, is never averaged in."""

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

ALPHA = 0.05
_MOST_PERMUTATIONS = 200_000  # all of them, for up to ten runs of each algorithm


class Sample(NamedTuple):
    """The final values of one algorithm's runs on one problem."""

    value: np.ndarray
    violation: np.ndarray
    maximize: bool

    @property
    def usable(self) -> np.ndarray:
        return self.value[np.isfinite(self.value) & (self.violation == 0)]

    @property
    def keys(self) -> np.ndarray:
        """[runs, 2], in the engine's order: less violation first, then the better value."""
        cost = -self.value if self.maximize else self.value
        keys = np.stack([np.where(np.isnan(cost), np.inf, self.violation), cost], axis=1)
        return np.where(np.isnan(keys), np.inf, keys)


def describe(sample: Sample) -> dict[str, Any]:
    # The standard library works in exact fractions, so neither 1e-200 nor 1e300 is lost.
    values = sorted(sample.usable.tolist(), reverse=sample.maximize)
    return {
        "runs": len(sample.value),
        "feasible": len(values),
        "mean": statistics.mean(values) if values else None,
        "std": statistics.stdev(values) if len(values) > 1 else None,
        "median": statistics.mean(_middle(values)) if values else None,
        "best": values[0] if values else None,
        "worst": values[-1] if values else None,
    }


def _middle(ordered: Any) -> Any:
    return ordered[(len(ordered) - 1) // 2 : len(ordered) // 2 + 1]


def _ranks(keys: np.ndarray) -> np.ndarray:
    return stats.rankdata(np.unique(keys, axis=0, return_inverse=True)[1].ravel())


def rank_sum(first: Sample, second: Sample) -> tuple[float, bool]:
    """The two-sided p-value, and whether the first sample tends to be the better."""
    ranks = _ranks(np.concatenate([first.keys, second.keys]))
    ours, theirs = np.split(ranks, [len(first.value)])
    if np.ptp(ranks) == 0:
        return 1.0, False
    method: Any = "auto"
    # With ties SciPy turns to its normal approximation, which is poor for a few runs.
    if len(set(ranks)) < len(ranks) and math.comb(len(ranks), len(ours)) <= _MOST_PERMUTATIONS:
        method = stats.PermutationMethod(n_resamples=_MOST_PERMUTATIONS, batch=10_000)
    return float(stats.mannwhitneyu(ours, theirs, method=method).pvalue), bool(
        ours.mean() < theirs.mean()
    )


def holm(p_values: Mapping[str, float]) -> dict[str, float]:
    adjusted, highest = {}, 0.0
    for place, name in enumerate(sorted(p_values, key=p_values.__getitem__)):
        highest = max(highest, min(1.0, p_values[name] * (len(p_values) - place)))
        adjusted[name] = highest
    return adjusted


def _median_key(sample: Sample) -> np.ndarray:
    keys = sample.keys
    middle = _middle(keys[np.lexsort(keys.T[::-1])])
    comparable = middle[0, 0] == middle[-1, 0] and np.isfinite(middle).all()
    return middle[0] / 2 + middle[-1] / 2 if comparable else middle[-1]


def analyse(samples: Mapping[str, Mapping[str, Sample]]) -> dict[str, Any]:
    """All statistics, from samples by problem and algorithm."""
    algorithms = list(next(iter(samples.values())))
    kin = [label for label in algorithms if label.partition(":")[0] == "msabc"]
    baseline = "msabc" if "msabc" in algorithms else (kin or algorithms)[0]
    others = [label for label in algorithms if label != baseline]
    score = {label: {"win": 0, "tie": 0, "loss": 0} for label in others}
    problems, ranks = {}, []
    for problem, row in samples.items():
        problems[problem] = {label: describe(sample) for label, sample in row.items()}
        tests = {label: rank_sum(row[baseline], row[label]) for label in others}
        for label, p_holm in holm({label: p for label, (p, _) in tests.items()}).items():
            p, baseline_better = tests[label]
            outcome = "tie" if p_holm >= ALPHA else "win" if baseline_better else "loss"
            problems[problem][label] |= {"p": p, "p_holm": p_holm, "baseline_outcome": outcome}
            score[label][outcome] += 1
        ranks.append(_ranks(np.stack([_median_key(sample) for sample in row.values()])))
    return {
        "baseline": baseline,
        "alpha": ALPHA,
        "problems": problems,
        "baseline_score": score,
        "mean_ranks": dict(zip(algorithms, np.mean(ranks, axis=0).tolist(), strict=True)),
        "friedman": _friedman(np.array(ranks)),
    }


def _friedman(ranks: np.ndarray) -> dict[str, float] | None:
    problems, algorithms = ranks.shape
    if problems < 2 or algorithms < 3:
        return None
    if np.ptp(ranks) == 0:
        return {"statistic": 0.0, "p": 1.0}
    test = stats.friedmanchisquare(*ranks.T)
    return {"statistic": float(test.statistic), "p": float(test.pvalue)}
