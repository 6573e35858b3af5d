"""Sequential ABC beside pygmo's bee_colony, an independent implementation, at equal settings."""

import numpy as np
import pygmo
import torch
from common import print_table, short
from scipy.stats import mannwhitneyu

import torchabc

RUNS, SOURCES, DIM, LIMIT, CYCLES = 50, 50, 30, 1500, 1500
BUDGET = SOURCES + 2 * SOURCES * CYCLES


def theirs(problem: object, judge: torchabc.Separable, seed: int) -> float:
    """Valued by our function, because pygmo adds a constant to Schwefel's."""
    population = pygmo.population(problem, SOURCES, seed=seed)
    population = pygmo.algorithm(pygmo.bee_colony(CYCLES, LIMIT, seed)).evolve(population)
    return float(judge(torch.tensor(population.champion_x)))


rows = []
for name, peer in (("rosenbrock", pygmo.rosenbrock), ("schwefel226", pygmo.schwefel)):
    problem = torchabc.benchmarks.get(name, DIM)
    options = {"limit": LIMIT, "max_evals": BUDGET, "update": "sequential", "compile": True}
    ours = torchabc.minimize(problem, algorithm="abc", runs=RUNS, seed=0, **options).fun.numpy()
    peers = [theirs(peer(DIM), problem, seed) for seed in range(RUNS)]
    spreads = [np.quantile(values, [0.25, 0.5, 0.75]) for values in (ours, peers)]
    spelt = [" / ".join(map(short, quartiles)) for quartiles in spreads]
    rows.append([name, *spelt, f"{mannwhitneyu(ours, peers).pvalue:.2f}"])
print_table(f"Quartiles of {RUNS} runs", ["", "torchabc", "pygmo", "rank-sum p"], rows)
