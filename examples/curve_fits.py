"""A thousand curve fits at once. Row k is always run k, so each run can have its own data."""

import torch

import torchabc

generator = torch.Generator().manual_seed(0)
times = torch.linspace(0, 4, 20, dtype=torch.float64)
truth = 0.5 + 2 * torch.rand(1000, 2, generator=generator, dtype=torch.float64)


def decay(parameters):
    height, rate = parameters.unsqueeze(-1).unbind(-2)
    return height * torch.exp(-rate * times)


measured = decay(truth) + 0.005 * torch.randn(1000, 20, generator=generator)


def misfit(x):  # [runs, points, 2] -> [runs, points]
    return (decay(x) - measured.unsqueeze(1)).square().mean(-1)


result = torchabc.minimize(misfit, [(0, 5), (0, 5)], runs=1000, seed=0, sources=12, max_evals=2000)
print("median error of the parameters:", (result.x - truth).abs().median().item())
