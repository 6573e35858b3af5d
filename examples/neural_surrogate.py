"""An `nn.Module` as the objective: train a surrogate of a process, and find its best inputs."""

import torch
from torch import nn

import torchabc

torch.manual_seed(0)
inputs = torch.rand(500, 2) * 4 - 2
measured = 3 - (inputs[:, :1] - 0.5) ** 2 - (inputs.sum(1, keepdim=True) + 0.5) ** 2

model = nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 1))
trainer = torch.optim.LBFGS(model.parameters(), max_iter=300, line_search_fn="strong_wolfe")


def loss():
    trainer.zero_grad()
    error = nn.functional.mse_loss(model(inputs), measured)
    error.backward()
    return error


trainer.step(loss)
model.eval()

# A module takes any leading dimensions, so it sees the points of all runs in one call.
result = torchabc.maximize(
    lambda x: model(x).squeeze(-1),
    [(-2, 2)] * 2,
    dtype=torch.float32,  # as the model's weights
    max_evals=2000,
    runs=4,
    seed=0,
)
print(result.best.x, result.best.fun)
