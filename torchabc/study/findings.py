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
from torchabc.study.statistics import (
    Sample,
    Samples,
    analyse,
    choose_control,
    failed_algorithms,
    median_ranks,
    without_failed,
)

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
        found["errors"] = [each.name for each in self.job.problems if self._shows_errors(each)]
        found["dims"] = self.dims()
        return found

    def rank_curves(self) -> tuple[list[int], dict[str, np.ndarray]]:
        """Evaluations of the largest budget, and each ranked algorithm's mean ranks there.

        A problem with a smaller budget counts at the same share of it.
        """
        traces = [result.trace for result in self.results.values()]
        first = max(trace.evals[0] / trace.evals[-1] for trace in traces)
        budget = max(trace.evals[-1] for trace in traces)
        steps = sorted({round(share * budget) for share in np.linspace(first, 1, _RANKED_MARKS)})
        ranks = []
        for step in steps:
            samples = without_failed(self._samples(step / budget))
            ranks.append(median_ranks(samples, self.analysis.tolerance).mean(0))
        labels = next(iter(samples.values()))
        return steps, dict(zip(labels, np.transpose(ranks), strict=True))

    def dims(self) -> dict[str, int]:
        """Each problem's count of variables."""
        problems = enumerate(self.job.problems)
        return {problem.name: self.results[number, 0].x.shape[1] for number, problem in problems}

    def rows(self) -> list[dict[str, Any]]:
        """Those of results.csv."""
        has_externals = any(each.is_external for each in self.job.algorithms.values())
        rows = []
        for label, results in self._by_algorithm().items():
            for problem, result in zip(self.job.problems, results, strict=True):
                values = result.trace.value[:, -1].tolist()
                violations = result.trace.violation[:, -1].tolist()
                for run, seed in enumerate(self.job.seeds):
                    row = {
                        "algorithm": label,
                        "function": problem.name,
                        "run": run,
                        "seed": seed,
                        "value": values[run],
                        "evals": int(result.used[run]),
                        "feasible": violations[run] == 0,
                        "violation": violations[run],
                        "dim": result.x.shape[1],
                    }
                    if has_externals:
                        row["ending"] = result.endings[run] if result.endings else ""
                    rows.append(row)
        return rows

    def cpu_seconds(self) -> dict[str, float | None]:
        """Of each algorithm's runs together, or None if an earlier release has made some."""
        results = self._by_algorithm().items()
        return {label: total_seconds(each.cpu_seconds for each in own) for label, own in results}

    def wall_seconds(self) -> dict[str, float | None]:
        """Of each algorithm's runs, added up over the workers."""
        results = self._by_algorithm().items()
        return {label: total_seconds(each.wall_seconds for each in own) for label, own in results}

    def baselines(self) -> dict[str, dict[str, Any]]:
        """For each baseline, the libraries and the first populations that its runs have used."""
        found = {}
        for label, results in self._by_algorithm().items():
            entrant = self.job.algorithms[label]
            if entrant.is_external and entrant.is_built_in:
                usages = [usage for result in results for usage in result.usages]
                found[label] = {
                    "libraries": sorted({usage.library for usage in usages}),
                    "populations": sorted({usage.population for usage in usages}),
                }
        return found

    def parameters(self) -> list[str]:
        """Each algorithm's text form, in which a baseline has the populations that it used."""
        baselines = self.baselines()
        texts = []
        for label, entrant in self.job.algorithms.items():
            text = entrant.full_text()
            if label in baselines:
                used = "/".join(map(str, baselines[label]["populations"])) or "unrecorded"
                text = text.replace("population=0", f"population={used}")
            texts.append(text)
        return texts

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
        failed = failed_algorithms(self._samples(1.0))
        for label, counts in self.endings().items():
            endings = (ending for each in self._by_algorithm()[label] for ending in each.endings)
            first = next(
                (f" The first one {e.rstrip('.')}." for e in endings if e.startswith(RAISED)), ""
            )
            outcome = "Each counts with the best that it had found."
            if label in failed:
                outcome = "It has failed, and is left out of the tests and the ranks."
            found.append(f"{label}: {counts}.{first} {outcome}")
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
        samples: dict[str, dict[str, Sample]] = {each.name: {} for each in self.job.problems}
        for label, results in self._by_algorithm().items():
            for problem, result in zip(self.job.problems, results, strict=True):
                samples[problem.name][label] = self._sample(problem, result, share)
        return samples

    def _sample(self, problem: StudyProblem, result: ShardResult, share: float) -> Sample:
        trace = result.trace
        budget = trace.evals[-1]
        mark = max(0, bisect.bisect_right(trace.evals, round(share * budget)) - 1)
        value = trace.value.numpy()[:, mark].astype(float)
        violation = trace.violation.numpy()[:, mark].astype(float)
        # An error after the whole budget was spent has cost the run nothing.
        endings = zip(result.endings, result.used.tolist(), strict=False)
        raised = sum(ending.startswith(RAISED) and used < budget for ending, used in endings)
        if not self._shows_errors(problem):
            return Sample(value, violation, problem.maximize, raised)
        # A value that is better than the stated optimum stays visible, as a negative error.
        errors = (value - problem.optimum) * (-1 if problem.maximize else 1)
        return Sample(np.where(abs(errors) < _NO_ERROR, 0.0, errors), violation, False, raised)
