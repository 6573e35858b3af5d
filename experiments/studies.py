"""What a study's parts cost on one core: the CEC suites, a move by ranks, and the statistics."""

import functools
import runpy
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import minionpy
import numpy as np
import torch
from common import in_new_process, print_table

import torchabc
from torchabc import benchmarks
from torchabc.study.statistics import Sample, analyse
from torchabc.study.suites import choose_suite

RUNS, SOURCES, STEPS = 51, 50, 40


def by_turns(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """The median seconds of each, after a round that warms them up."""

    def seconds(job: Callable[[], object]) -> float:
        started = time.perf_counter()
        job()
        return time.perf_counter() - started

    times = [list(map(seconds, jobs)) for _ in range(rounds + 1)][1:]
    return list(map(statistics.median, zip(*times, strict=True)))


def suite_row(year: int, dim: int) -> list[str]:
    """The C++ gets its points as lists, which are made beforehand."""
    x = torch.from_numpy(np.random.default_rng(0).uniform(-100, 100, (RUNS, SOURCES, dim)))
    lists, times = x.flatten(0, 1).tolist(), []
    for problem, _ in choose_suite(f"cec{year}", None, str(dim)).problems:
        theirs = getattr(minionpy, f"CEC{year}Functions")(problem.number, dim)
        search = {"runs": RUNS, "seed": 0, "max_evals": STEPS * SOURCES, "compile": True}
        search["algorithm"] = "msabc"
        jobs = (
            (theirs, lists),
            (problem, x),
            (functools.partial(torchabc.minimize, **search), problem),
        )
        times.append(by_turns(*(functools.partial(*job) for job in jobs)))
    theirs, *ours = (np.array(times) / [1, 1, STEPS]).T
    ratios = (
        f"{theirs.sum() / t.sum():.1f} ({min(theirs / t):.1f}–{max(theirs / t):.1f})" for t in ours
    )
    return [f"CEC {year}, D = {dim}", f"{len(lists) / theirs.mean() / 1e6:.2f}", *ratios]


def memory_rows() -> Iterator[list[object]]:
    for runs in (1, 51, 510, 5100):
        search = f"torchabc.benchmarks.cec2017(30), algorithm='msabc', runs={runs}, max_evals=200"
        yield [runs, round(in_new_process(f"torchabc.minimize({search}); seconds = 0")[1])]


def elite_rows() -> Iterator[list[object]]:
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "elite_colony.py"))
    search = functools.partial(torchabc.minimize, benchmarks.get("sphere"), runs=25, compile=True)
    variants = torchabc.GABC(), example["Elite"](), example["Narrowing"]()
    times = by_turns(*(functools.partial(search, algorithm=each, seed=0) for each in variants))
    for variant, seconds in zip(variants, times, strict=True):
        yield [variant, f"{seconds:.3f}", f"{seconds / times[0]:.2f}"]


def statistics_rows() -> Iterator[list[object]]:
    for runs in (10, 51):
        tied = np.random.default_rng(0).integers(0, 4, (12, 7, runs)).astype(float)
        samples = {
            str(problem): {str(a): Sample(v, np.zeros(runs), False) for a, v in enumerate(row)}
            for problem, row in enumerate(tied)
        }
        yield [runs, f"{by_turns(functools.partial(analyse, samples))[0]:.2f}"]


torch.set_num_threads(1)
headers = ["", "C++, million a second", "torch : C++", "a compiled search : C++"]
print_table("The CEC suites", headers, [suite_row(2017, 30), suite_row(2022, 20)])
print_table("Memory with CEC 2017's F30", ["Runs", "Peak, MB"], memory_rows())
print_table("Sphere, 25 runs, compiled", ["", "s", "times GABC"], elite_rows())
print_table("Statistics of 7 algorithms on 12 problems", ["Tied runs", "s"], statistics_rows())
