"""Shifted and rotated functions, Ackley on its usual bounds, and CMA-ES for comparison."""

import statistics

import cma
import numpy as np
import torch
from common import OUT, print_measure, print_table, short

import torchabc
from torchabc import benchmarks

ALGORITHMS = ["abc", "gabc", "msabc"]
CMA_RUNS = 5


def cma_es(problem: torchabc.Separable, seed: int) -> float:
    """One run without restarts, from a random point, on the colonies' budget."""
    low, high = problem.bounds[0].tolist()
    start = np.random.default_rng(seed).uniform(low, high, len(problem.bounds))
    options = {"bounds": [low, high], "maxfevals": 150_000, "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(start, 0.3 * (high - low), options)
    while not search.stop():
        points = search.ask()
        search.tell(points, problem(torch.tensor(np.array(points))).tolist())
    return search.result.fbest


for name, rotate in (("shifted", False), ("shifted-rotated", True)):
    problems = [benchmarks.get(f, shift=True, rotate=rotate) for f in benchmarks.NAMES]
    print_measure(name, torchabc.compare(problems, ALGORITHMS, out=OUT / name).statistics)

usual = benchmarks.get("ackley", bounds=(-32, 32))
print_measure("Ackley on ±32", torchabc.compare([usual], out=OUT / "ackley-32").statistics)

torch.set_num_threads(1)
medians = [statistics.median(cma_es(each, seed) for seed in range(CMA_RUNS)) for each in problems]
print_table("CMA-ES, shifted and rotated", ["", *benchmarks.NAMES], [["cma", *map(short, medians)]])
