"""The plain call on published design problems, and what `parallel` gains.

Usage: designs.py solved | parallel
"""

import math
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from common import print_table
from design_problems import DESIGNS, Design
from scipy.optimize import rosen

import torchabc

RUNS, SEEDS, WORKERS = 5, 10, 8
CALLS = {
    "Vectorised: Waggle": {},
    "`vectorized=False`: Auto": {"vectorized": False},
    '`algorithm="msabc"`': {"algorithm": "msabc"},
}


def count_solved(design: Design, **options: Any) -> int:
    """The runs that end feasible, and within 0.01% of the best known value."""
    result = torchabc.minimize(**design.arguments, runs=RUNS, seed=0, **options)
    is_near = result.fun - design.best <= 1e-4 * abs(design.best)
    return int((result.success & is_near).sum())


def solved_rows() -> Iterator[list[object]]:
    for label, options in CALLS.items():
        counts = {name: count_solved(design, **options) for name, design in DESIGNS.items()}
        missed = [f"{name} ({count})" for name, count in counts.items() if count < RUNS]
        yield [label, sum(counts.values()), ", ".join(missed)]


def evaluations_and_rounds(dim: int, seed: int, parallel: int, **options: Any) -> tuple[int, int]:
    """On Rosenbrock's function. In a round, each of the workers makes one evaluation."""
    sizes = []

    def noting_map(call: Callable, points: list) -> Iterable:
        sizes.append(len(points))
        return map(call, points)

    given = {"vectorized": False, "workers": noting_map, "parallel": parallel, "seed": seed}
    torchabc.minimize(rosen, [(-5, 5)] * dim, **given, **options)
    return sum(sizes), sum(math.ceil(size / parallel) for size in sizes)


def parallel_rows() -> Iterator[list[str]]:
    for label, options in {"by itself": {}, "at 1e-8": {"target": 1e-8}}.items():
        for dim in (5, 8, 10):
            alone = [evaluations_and_rounds(dim, seed, 1, **options) for seed in range(SEEDS)]
            filled = [
                evaluations_and_rounds(dim, seed, WORKERS, **options) for seed in range(SEEDS)
            ]
            busy = statistics.median(evaluations / rounds for evaluations, rounds in filled)
            more = statistics.median(e for e, _ in filled) / statistics.median(e for e, _ in alone)
            yield [f"D = {dim}, stopping {label}", f"{busy:.1f}", f"{more:.2f}"]


torch.set_num_threads(1)
match sys.argv[1:]:
    case ["solved"]:
        headers = [f"Of {RUNS * len(DESIGNS)} runs", "Solved", "Not always solved"]
        print_table("Design problems", headers, solved_rows())
    case ["parallel"]:
        headers = ["", "Evaluations a round", "Evaluations, to those of one worker"]
        print_table(f"parallel={WORKERS}", headers, parallel_rows())
    case _:
        sys.exit(__doc__)
