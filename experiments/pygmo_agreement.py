"""Sequential ABC beside pygmo's bee_colony, an independent implementation, at equal settings."""

import numpy as np
import pygmo
import torch
from common import print_table, short
from scipy.stats import mannwhitneyu

import torchabc

RUNS, SOURCES, DIM, LIMIT, CYCLES = 50, 50, 30, 1500, 1500
BUDGET = SOURCES + 2 * SOURCES * CYCLES


def lifted_schwefel(x: torch.Tensor, j: torch.Tensor) -> torch.Tensor:
    """pygmo's form, with the least value 0. The constant matters: eq. 3 depends on it."""
    return 418.9828872724338 - x * torch.sin(x.abs().sqrt())


def theirs(problem: object, judge: torchabc.Separable, seed: int) -> float:
    population = pygmo.population(problem, SOURCES, seed=seed)
    population = pygmo.algorithm(pygmo.bee_colony(CYCLES, LIMIT, seed)).evolve(population)
    return float(judge(torch.tensor(population.champion_x)))


PAIRS = {
    "rosenbrock": (torchabc.benchmarks.get("rosenbrock", DIM), pygmo.rosenbrock),
    "schwefel226": (torchabc.Separable(lifted_schwefel, [(-500, 500)] * DIM), pygmo.schwefel),
}
rows = []
for name, (problem, peer) in PAIRS.items():
    options = {"limit": LIMIT, "max_evals": BUDGET, "update": "sequential", "compile": True}
    ours = torchabc.minimize(problem, algorithm="abc", runs=RUNS, seed=0, **options).fun.numpy()
    peers = [theirs(peer(DIM), problem, seed) for seed in range(RUNS)]
    spreads = [np.quantile(values, [0.25, 0.5, 0.75]) for values in (ours, peers)]
    spelt = [" / ".join(map(short, quartiles)) for quartiles in spreads]
    rows.append([name, *spelt, f"{mannwhitneyu(ours, peers).pvalue:.2f}"])
print_table(f"Quartiles of {RUNS} runs", ["", "torchabc", "pygmo", "rank-sum p"], rows)
