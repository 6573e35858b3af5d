"""One problem three ways: SciPy, the same function here, and the fast batched spelling."""

import numpy as np
import torch
from scipy.optimize import Bounds, differential_evolution

import torchabc

bounds = Bounds([-5, -5, -5], [5, 5, 5])


def bumps(x):  # one NumPy vector
    return np.sum((x - 1) ** 2 - np.cos(4 * (x - 1)))


def batched_bumps(x):  # a tensor [runs, points, D]: reduce over the last axis only
    return ((x - 1).square() - torch.cos(4 * (x - 1))).sum(-1)


theirs = differential_evolution(bumps, bounds, seed=0)
one_by_one = torchabc.minimize(bumps, bounds, vectorized=False, seed=0)
batched = torchabc.minimize(batched_bumps, bounds, runs=25, seed=0)
print(theirs.x, one_by_one.best.x, batched.best.x, sep="\n")
