"""The sets of functions that `torchabc bench` runs, and BBOB's own measure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchabc import benchmarks
from torchabc.benchmarks import bbob_suite
from torchabc.checks import check_choice
from torchabc.colony.history import Trace
from torchabc.optimize.problem import Problem
from torchabc.reports.comparison_tables import ByGroup, Shares
from torchabc.study import paper


class Suite(NamedTuple):
    problems: Sequence[Problem]
    dim: int
    # The defaults that belong to it.
    algorithms: Sequence[str]
    runs: int
    max_evals: int | None


def choose_suite(name: str, functions: str | None, dim: int | None, **form: Any) -> Suite:
    """`form` holds `shift`, `rotate` and `bounds`."""
    names = None if functions is None else [each.strip().lower() for each in functions.split(",")]
    if check_choice("suite", name.lower(), ("paper", "bbob")) == "paper":
        dim = paper.DIM if dim is None else dim
        chosen = [benchmarks.get(each, dim, **form) for each in names or benchmarks.NAMES]
        return Suite(chosen, dim, paper.ALGORITHMS, 25, None)
    if given := [option for option, value in form.items() if value]:
        raise ValueError(
            f"--{given[0]} is for the paper's functions; BBOB's instances have their own"
        )
    numbers, dim = {f"f{n}": n for n in bbob_suite.NUMBERS}, 10 if dim is None else dim
    spelt = ("f" + each if each.isdigit() else each for each in names or numbers)
    problems = [benchmarks.bbob(numbers[check_choice("function", n, numbers)], dim) for n in spelt]
    return Suite(problems, dim, ("msabc", "waggle"), 15, bbob_suite.EVALS_PER_DIMENSION * dim)


def shares_by_group(courses: Sequence[tuple[Any, Mapping[str, Trace]]]) -> ByGroup:
    """From each problem and its traces by algorithm. Nothing if there is no BBOB function."""

    def mean(traces: list[Trace]) -> Shares:
        """At the marks of all of them, which differ if their budgets do."""
        evals = sorted({mark for trace in traces for mark in trace.evals})
        shares = []
        for trace in traces:
            share = bbob_suite.target_shares(trace.value.double().numpy()).mean(0)
            shares.append(np.append(0.0, share)[np.searchsorted(trace.evals, evals, "right")])
        return Shares(evals, np.mean(shares, axis=0))

    groups = {}
    for name, numbers in {"All": bbob_suite.NUMBERS, **bbob_suite.GROUPS}.items():
        rows = [r for p, r in courses if isinstance(p, bbob_suite.Bbob) and p.number in numbers]
        if rows:
            groups[name] = {label: mean([row[label] for row in rows]) for label in rows[0]}
    return groups
