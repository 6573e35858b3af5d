"""A variant that moves whole vectors, and remembers a step size that it adapts in each run."""

from dataclasses import dataclass

import torch

import torchabc


@dataclass(frozen=True)
class OneFifth(torchabc.VectorVariant):
    """Each bee steps at random from the best point. The step grows if over a fifth of them gain."""

    first_step: float = 0.3
    gauges = ("log10_step",)

    def start(self, swarm):
        return torch.full_like(swarm.best[..., :1], self.first_step)  # [runs, 1, 1]

    def propose(self, swarm, step):
        return swarm.best + step * (swarm.high - swarm.low) * swarm.normal(swarm.sources, swarm.dim)

    def learn(self, swarm, step, outcome):
        gained = (outcome.scores.value < swarm.best_scores.value).sum(1).view(-1, 1, 1)
        return torch.where(5 * gained > swarm.sources, step * 1.25, step * 0.8)

    def read(self, step):
        return (step.log10(),)


problem = torchabc.benchmarks.get("sphere", dim=10, shift=True)
result = torchabc.minimize(problem, algorithm=OneFifth(), runs=5, seed=0, max_evals=10_000)
print(result)
