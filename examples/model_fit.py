"""A fit in wide bounds, over most of which the model overflows or is flat."""

import torch

import torchabc

days = torch.linspace(0, 80, 41, dtype=torch.float64)
truth = torch.tensor([72.0, 2.6, 0.067], dtype=torch.float64)


def growth(parameters, days):  # [..., 3] -> [..., days]
    ceiling, delay, rate = parameters.unsqueeze(-1).unbind(-2)
    return ceiling / (1 + torch.exp(delay - rate * days))


def squared_error(parameters, days, measured):
    residuals = growth(parameters, days) - measured
    return (residuals * residuals).sum(-1)


noise = torch.randn(len(days), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
measured = growth(truth, days) + 0.3 * noise

result = torchabc.minimize(
    squared_error,
    [(1e-3, 1e5), (-100, 100), (1e-6, 100)],
    args=(days, measured),
    log_scale=[True, False, True],  # positive, and of unknown magnitude
    algorithm="auto",
    runs=5,
    seed=0,
)
print(result.best.x, result.fun)
