"""An elite-guided colony from the literature, a variation on it, and a study of both.

`Elite` has the two search equations of ABC_elite, from Cui, Li, Lin, Du, Gao, Chen and Lu (2016),
"A novel artificial bee colony algorithm with depth-first search framework and elite-guided search
equation", Information Sciences 367-368. It leaves out that paper's depth-first framework.
"""

import math
from dataclasses import dataclass

import torch

import torchabc


@dataclass(frozen=True)
class Elite(torchabc.Variant):
    p: float = 0.1  # the share of the sources that are the elite

    def elite(self, bees):
        return bees.ranked(bees.integer(math.ceil(self.p * bees.sources)))

    def redirect(self, bees):
        return self.elite(bees)  # onlookers work only on the elite

    def move(self, bees):
        phi = bees.uniform(-1, 1)
        if bees.onlooker:  # (x_e + x_g)/2 + φ(x_g − x_k)
            (k,), best = bees.partners(1), bees.x(bees.best)
            return (bees.own + best) / 2 + phi * (best - bees.x(k))
        e = self.elite(bees)  # x_e + φ(x_e − x_k)
        return bees.x(e) + phi * (bees.x(e) - bees.x(bees.other_than(bees.source, e)))


@dataclass(frozen=True)
class Narrowing(Elite):
    """Not from the paper: at first any better source guides a bee, and in the end the best."""

    def elite(self, bees):
        if bees.onlooker:
            return super().elite(bees)
        reach = (bees.rank + 1) * (1 - bees.progress)
        return bees.ranked(torch.floor(bees.uniform() * reach).long())


if __name__ == "__main__":
    comparison = torchabc.compare(
        [torchabc.benchmarks.get(name, 10, shift=True) for name in ("rosenbrock", "ackley")],
        {"elite": Elite(), "narrowing": Narrowing(), "gabc": "gabc", "de": "de"},
        control="narrowing",
        runs=10,
        max_evals=10_000,
        errors=True,
        out="runs/elite",
    )
    print(comparison)
