"""What a comparison's runs add up to: samples, statistics, rows, ranks over time, and effort."""

import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchabc.benchmarks.bbob_suite import Bbob
from torchabc.checks import check_flag, check_number
from torchabc.colony.history import Trace
from torchabc.study.external import RAISED
from torchabc.study.job import Job, ShardResult, StudyProblem, total_seconds
from torchabc.study.statistics import Sample, Samples, analyse, choose_control, median_ranks

_NO_ERROR = 1e-8  # papers count a smaller error as 0
_RANKED_MARKS = 50


class Analysis(NamedTuple):
    """These may change from one call to the next in the same folder."""

    errors: bool
    control: str
    tolerance: float

    @classmethod
    def checked(cls, labels: Sequence[str], errors: Any, control: Any, share: Any) -> "Analysis":
        tolerance = check_number("tolerance", share, 0, 1)
        return cls(check_flag("errors", errors), choose_control(labels, control), tolerance)


@dataclass(frozen=True)
class Findings:
    job: Job
    results: Mapping[tuple[int, int], ShardResult]  # by the numbers of problem and algorithm
    analysis: Analysis

    def traces(self, problem: int) -> dict[str, Trace]:
        return {a: self.results[problem, n].trace for n, a in enumerate(self.job.algorithms)}

    def statistics(self) -> dict[str, Any]:
        found = analyse(self._samples(1.0), self.analysis.control, self.analysis.tolerance)
        return found | {"errors": [p.name for p in self.job.problems if self._shows_errors(p)]}

    def rank_curves(self) -> tuple[list[int], np.ndarray]:
        """Evaluations of the largest budget, and the mean ranks [algorithms, marks] there.

        A problem with a smaller budget counts at the same share of it.
        """
        traces = [result.trace for result in self.results.values()]
        first, budget = (
            max(t.evals[0] / t.evals[-1] for t in traces),
            max(t.evals[-1] for t in traces),
        )
        steps = sorted({round(share * budget) for share in np.linspace(first, 1, _RANKED_MARKS)})
        ranks = [median_ranks(self._samples(s / budget), self.analysis.tolerance) for s in steps]
        return steps, np.mean(ranks, axis=1).T

    def rows(self) -> list[dict[str, Any]]:
        has_externals, rows = any(each.is_external for each in self.job.algorithms.values()), []
        for label, results in self._by_algorithm().items():
            for problem, (_, trace, used, _, endings) in zip(
                self.job.problems, results, strict=True
            ):
                value, violation = (part[:, -1].tolist() for part in trace[1:3])
                rows += [
                    {
                        "algorithm": label,
                        "function": problem.name,
                        "run": run,
                        "seed": seed,
                        "value": value[run],
                        "evals": int(used[run]),
                        "feasible": violation[run] == 0,
                        "violation": violation[run],
                        **({"ending": endings[run] if endings else ""} if has_externals else {}),
                    }
                    for run, seed in enumerate(self.job.seeds)
                ]
        return rows

    def seconds(self) -> dict[str, float | None]:
        return {label: total_seconds(results) for label, results in self._by_algorithm().items()}

    def endings(self) -> dict[str, str]:
        """In words, for each external optimiser with runs that did not spend just their budget."""
        found = {}
        for label, results in self._by_algorithm().items():
            endings = [ending for result in results for ending in result.endings]
            kinds = Counter(ending.partition(":")[0] for ending in endings if ending)
            if kinds:
                counts = (f"{count} of {len(endings)} runs {kind}" for kind, count in kinds.items())
                found[label] = "; ".join(counts)
        return found

    def warnings(self) -> list[str]:
        found, has_x0 = [], any(p.arguments.get("x0") is not None for p in self.job.problems)
        for label, counts in self.endings().items():
            endings = (ending for each in self._by_algorithm()[label] for ending in each.endings)
            first = next(
                (f" The first one {e.rstrip('.')}." for e in endings if e.startswith(RAISED)), ""
            )
            found.append(f"{label}: {counts}.{first} Each counts with the best that it had found.")
        for label, entrant in self.job.algorithms.items():
            found += [f"{label} did not get x0."] * (has_x0 and entrant.is_external)
        return found

    def sweeps(self) -> dict[str, dict[str, dict[str, Any]]]:
        """For each algorithm that was swept, its labels with their values."""
        found: dict[str, dict[str, dict[str, Any]]] = {}
        for label, entrant in self.job.algorithms.items():
            if entrant.swept:
                values = {key: str(value) for key, value in entrant.swept.items()}
                found.setdefault(entrant.family, {})[label] = values
        return found

    def _by_algorithm(self) -> dict[str, list[ShardResult]]:
        problems = range(len(self.job.problems))
        return {
            a: [self.results[p, n] for p in problems] for n, a in enumerate(self.job.algorithms)
        }

    def _shows_errors(self, problem: StudyProblem) -> bool:
        is_asked = self.analysis.errors or isinstance(problem.make([0]), Bbob)
        return is_asked and problem.optimum is not None

    def _samples(self, share: float) -> Samples:
        """After this share of each budget."""
        return {
            problem.name: {a: self._sample(problem, t, share) for a, t in self.traces(n).items()}
            for n, problem in enumerate(self.job.problems)
        }

    def _sample(self, problem: StudyProblem, trace: Trace, share: float) -> Sample:
        mark = max(0, bisect.bisect_right(trace.evals, round(share * trace.evals[-1])) - 1)
        value, violation = (part.numpy()[:, mark].astype(float) for part in trace[1:3])
        if not self._shows_errors(problem):
            return Sample(value, violation, problem.maximize)
        # A value that is better than the stated optimum stays visible, as a negative error.
        errors = (value - problem.optimum) * (-1 if problem.maximize else 1)
        return Sample(np.where(abs(errors) < _NO_ERROR, 0.0, errors), violation, False)
