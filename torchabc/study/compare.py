"""Algorithms compared on functions: the study behind `torchabc bench`."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchabc import benchmarks
from torchabc.benchmarks.bbob_suite import Bbob
from torchabc.benchmarks.problem import Benchmark
from torchabc.checks import check_choice, check_flag
from torchabc.colony.history import Trace
from torchabc.colony.variant import Variant, is_built_in
from torchabc.files import to_csv, write_atomically
from torchabc.optimize.arguments import Use, names_for
from torchabc.reports.comparison_tables import detail_table, rank_tables, target_table
from torchabc.reports.tables import Table, scientific
from torchabc.study import paper
from torchabc.study.batching import Cell
from torchabc.study.costs import bbob_cost, benchmark_cost
from torchabc.study.execution import FolderRunner
from torchabc.study.job import Job, StudyProblem, unique
from torchabc.study.statistics import Sample, analyse
from torchabc.study.suites import shares_by_group

_COLUMNS = ("algorithm", "function", "run", "seed", "value", "evals")
_NO_ERROR = 1e-8  # papers count a smaller error as 0


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. Printing it gives the tables.

    Attributes:
        rows: The rows of results.csv.
        statistics: As in summary.json; `statistics["problems"][problem][algorithm]["median"]`.
        out: The output folder, if one was given.
    """

    rows: list[dict[str, Any]]
    statistics: dict[str, Any]
    out: Path | None
    tables: list[Table] = field(repr=False)

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self.tables)


def compare(
    problems: Iterable[Any] | Mapping[str, Any],
    algorithms: Iterable[str | Variant] | Mapping[str, str | Variant] = paper.ALGORITHMS,
    *,
    runs: int = 25,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    compile: bool | None = None,
    device: Any = None,
    progress: bool | None = None,
    errors: bool = False,
    **options: Any,
) -> Comparison | None:
    """Run every algorithm on every problem, and test the differences.

    Args:
        problems: Benchmark names or problems that carry their bounds; or a mapping from a name to
            one of those, to a `(fun, bounds)` pair, or to a dict with `fun`, `bounds` and any of
            `constraints`, `equalities`, `args`, `integrality`, `log_scale`, `x0`, `optimum` and the
            `options`.
        algorithms: As for `minimize`; a mapping gives them labels.
        runs, seed: Every algorithm gets the same seeds.
        out: A folder for the files of `torchabc bench`; the same call resumes there.
        workers: Processes. By default as many as pay off, and one for your own code.
        compile: By default where it pays off, and never for your own code.
        errors: Where an optimum is known, the statistics are of the error from it, and an error
            below 1e-8 counts as 0.
        options: `sources`, `limit`, `max_evals`, `patience`, `update`, `accept_ties`, `dtype`,
            `maximize`, `equality_tolerance`, `vectorized`, `remember`, `evaluate_infeasible`.

    Under `torchrun`, only the first rank gets the comparison; the others get None.
    """
    studied, errors = make_problems(problems, options), check_flag("errors", errors)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        runner = FolderRunner(algorithms, seed, device, folder, workers, compile, progress)
        settings = {"command": "compare"}
        return runner.carry_out(
            functools.partial(run_comparison, studied, runs, settings, errors, out is not None)
        )


def make_problems(problems: Any, options: Mapping[str, Any]) -> list[StudyProblem]:
    for name in options:
        check_choice("argument", name, names_for(Use.SHARED))
    if isinstance(problems, str) or callable(problems):
        problems = [problems]
    if isinstance(problems, Mapping):
        pairs = [(str(name), problem) for name, problem in problems.items()]
    else:
        pairs = [(_name_of(problem), problem) for problem in problems]
    return [_study_problem(name, problem, options) for name, problem in unique("problems", pairs)]


def _name_of(problem: Any) -> str:
    if isinstance(problem, str):
        return problem.lower()
    fun = problem[0] if isinstance(problem, tuple) else problem
    name = getattr(fun, "name", None) or getattr(fun, "__name__", None)
    if name is None:
        raise TypeError(f"problems: {problem!r:.60} has no name; pass a mapping from names")
    return str(name)


def _study_problem(name: str, given: Any, shared: Mapping[str, Any]) -> StudyProblem:
    if isinstance(given, tuple):
        given = dict(zip(("fun", "bounds"), given, strict=True))
    options = {**shared, **(given if isinstance(given, Mapping) else {"fun": given})}
    for key in options:
        check_choice(f"key of problem {name!r}", key, [*names_for(Use.PROBLEM), "optimum"])
    fun = options.pop("fun", None)
    fun = benchmarks.get(fun) if isinstance(fun, str) else fun
    free = options.get("constraints") is None and options.get("equalities") is None
    as_it_came = free and not options.get("maximize") and "bounds" not in options
    optimum = options.pop("optimum", getattr(fun, "optimum", None) if as_it_came else None)
    cost = None
    if isinstance(fun, Benchmark) and free and "x0" not in options:
        cost = benchmark_cost(len(fun.bounds), fun.rotated)
    elif isinstance(fun, Bbob) and free:
        cost = bbob_cost(len(fun.bounds))
    return StudyProblem(
        name, [name], lambda rows: fun, options, cost, optimum, rows_differ=isinstance(fun, Bbob)
    )


def run_comparison(
    problems: list[StudyProblem],
    runs: int,
    settings: dict[str, Any],
    errors: bool,
    keep_files: bool,
    runner: FolderRunner,
) -> Comparison:
    runner.search_all(problems, runs, settings | {"functions": [each.name for each in problems]})
    job, cells = runner.job, runner.cells
    samples, rows = _tabulate(job, runner)
    as_errors = [
        problem
        for problem in job.problems
        if problem.optimum is not None and (errors or isinstance(problem.make([0]), Bbob))
    ]
    for problem in as_errors:
        samples[problem.name] = {
            a: _as_errors(s, problem) for a, s in samples[problem.name].items()
        }
    statistics = analyse(samples) | {"errors": [problem.name for problem in as_errors]}
    printed = {} if errors else _paper_means(job, cells)
    extra = {"Paper's mean": lambda p, a: scientific(printed.get(p, {}).get(a))} if printed else {}
    tables = [detail_table("All statistics", "Function", statistics, extra=extra)]
    tables += rank_tables(statistics)
    courses = _courses(job, runner)
    targets = shares_by_group(
        [(p.make([0]), c) for p, c in zip(job.problems, courses, strict=True)]
    )
    if targets:
        tables.append(target_table(targets))
        statistics["target_shares"] = {
            group: {label: float(each.share[-1]) for label, each in row.items()}
            for group, row in targets.items()
        }
    if keep_files:
        constrained = any(problem.limits for problem in job.problems)
        columns = _COLUMNS + ("feasible", "violation") * constrained
        write_atomically(runner.folder / "results.csv", to_csv(columns, rows))
        summary = runner.write_summary(statistics=statistics, paper_means=printed)
        # Imported here, because matplotlib takes a second to load.
        from torchabc.reports.comparison_page import Course, write_comparison_page

        pairs = zip(job.problems, courses, strict=True)
        shown = [Course(problem.name, problem.optimum, traces) for problem, traces in pairs]
        write_comparison_page(runner.folder, shown, summary, tables, targets)
    return Comparison(rows, statistics, runner.folder if keep_files else None, tables)


def _courses(job: Job, runner: FolderRunner) -> list[dict[str, Trace]]:
    """For each problem, the traces by algorithm."""
    return [
        {label: runner.results[problem, n].trace for n, label in enumerate(job.algorithms)}
        for problem in range(len(job.problems))
    ]


def _as_errors(sample: Sample, problem: StudyProblem) -> Sample:
    """A value that is better than the stated optimum stays visible, as a negative error."""
    errors = (sample.value - problem.optimum) * (-1 if sample.maximize else 1)
    return Sample(np.where(abs(errors) < _NO_ERROR, 0.0, errors), sample.violation, False)


def _tabulate(
    job: Job, runner: FolderRunner
) -> tuple[dict[str, dict[str, Sample]], list[dict[str, Any]]]:
    samples: dict[str, dict[str, Sample]] = {problem.name: {} for problem in job.problems}
    rows = []
    for algorithm, label in enumerate(job.algorithms):
        for number, problem in enumerate(job.problems):
            _, trace, used = runner.results[number, algorithm]
            value, violation = (part[:, -1].double().numpy() for part in trace[1:3])
            samples[problem.name][label] = Sample(value, violation, problem.maximize)
            rows += [
                {
                    "algorithm": label,
                    "function": problem.name,
                    "run": run,
                    "seed": seed,
                    "value": float(value[run]),
                    "evals": int(used[run]),
                    "feasible": bool(violation[run] == 0),
                    "violation": float(violation[run]),
                }
                for run, seed in enumerate(job.seeds)
            ]
    return samples, rows


def _paper_means(job: Job, cells: list[Cell]) -> dict[str, dict[str, float]]:
    """The paper's values for the problems and algorithms that run at its settings."""
    means: dict[str, dict[str, float]] = {}
    for rows, options, _ in cells:
        problem = job.problems[rows.problem]
        fun, variant = problem.make([0]), options.variant
        size = options.dim, options.sources, options.limit, options.max_evals
        unaltered = problem.arguments.keys() <= {"sources", "limit", "max_evals", "update"}
        if (
            isinstance(fun, Benchmark)
            and fun.as_in_paper
            and unaltered
            and not problem.limits
            and size == (paper.DIM, paper.SOURCES, paper.LIMIT, paper.MAX_EVALS)
            and is_built_in(variant)
            and str(variant) in paper.MEANS
        ):
            label = list(job.algorithms)[rows.algorithm]
            means.setdefault(problem.name, {})[label] = paper.MEANS[str(variant)][fun.name]
    return means
