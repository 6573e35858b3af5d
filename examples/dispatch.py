"""Four generators share a demand at the least cost: a problem with an equality."""

import torch

import torchabc

a = torch.tensor([0.004, 0.006, 0.009, 0.005], dtype=torch.float64)
b = torch.tensor([5.3, 5.5, 5.8, 5.1], dtype=torch.float64)

result = torchabc.minimize(
    lambda p: (a * p * p + b * p).sum(-1),
    [(50, 450)] * 4,
    equalities=lambda p: p.sum(-1) - 900,
    algorithm="auto",
    runs=5,
    seed=0,
)
print(result.best.x, result.best.fun)
