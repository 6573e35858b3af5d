"""A variant and a function of your own, in one comparison with the built-in ones."""

from dataclasses import dataclass

import torchabc


@dataclass(frozen=True)
class TowardBest(torchabc.Variant):
    """x_i + pull (x_g − x_i) + φ(x_r1 − x_r2)"""

    pull: float = 0.5

    def move(self, bees):
        r1, r2 = bees.partners(2)
        toward_best = self.pull * (bees.x(bees.best) - bees.own)
        return bees.own + toward_best + bees.uniform(-1, 1) * (bees.x(r1) - bees.x(r2))


def styblinski_tang(x, j):
    squared = x * x
    return (squared * squared - 16 * squared + 5 * x) / 2


comparison = torchabc.compare(
    [
        torchabc.Separable(styblinski_tang, [(-5, 5)] * 10, name="styblinski-tang"),
        torchabc.benchmarks.get("rastrigin", dim=10),
    ],
    [TowardBest(), TowardBest(pull=0.1), "msabc"],
    runs=15,
    max_evals=15_000,
    out="runs/own-variant",
)
print(comparison)
