"""With noise, a run's "best" is its luckiest evaluation. Measure the answers again to choose."""

import torch

import torchabc

generator = torch.Generator().manual_seed(0)


def measured(x):  # never truly below 0
    noise = torch.randn(x.shape[:-1], dtype=x.dtype, generator=generator)
    return (x * x).sum(-1) + 0.1 * noise


result = torchabc.minimize(
    measured, [(-5, 5)] * 5, algorithm="waggle", max_evals=5000, runs=10, seed=0
)
print("The best that was seen, which is too good to be true:", result.best.fun)

again = measured(result.x.unsqueeze(1).expand(-1, 1000, -1)).mean(1)
print("The best mean of 1,000 new measurements:", again.min(), "at", result.x[again.argmin()])
