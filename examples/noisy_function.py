"""With noise, the least value that a search sees is a lucky one. Auto reports a mean instead."""

import torch

import torchabc

generator = torch.Generator().manual_seed(0)


def true_cost(x):
    return 1 + (x * x).sum(-1)


def measured(x):
    noise = torch.randn(x.shape[:-1], dtype=x.dtype, generator=generator)
    return true_cost(x) + 0.1 * noise


bounds = [(-5, 5)] * 5
lucky = torchabc.minimize(measured, bounds, algorithm="waggle", max_evals=5000, seed=0)
mean = torchabc.minimize(measured, bounds, algorithm="auto", max_evals=5000, seed=0)
for result in (lucky, mean):
    print(
        f"{result.algorithm} reports {result.fun.item():.3f} for {true_cost(result.x).item():.3f}."
    )
    print(result.message)
