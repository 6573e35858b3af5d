"""A constrained design with whole-number variables: the cheapest pressure vessel.

The plates come in sixteenths of an inch. The best known cost is 6059.71.
"""

import torch

import torchabc


def dimensions(x):
    shell, head, radius, length = x.unbind(-1)
    return shell / 16, head / 16, radius, length


def cost(x):
    shell, head, radius, length = dimensions(x)
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius * radius
    return material + shell * shell * (3.1661 * length + 19.84 * radius)


def limits(x):
    """Feasible where all are ≤ 0. Violations are added up, so give them like sizes."""
    shell, head, radius, length = dimensions(x)
    volume = torch.pi * radius * radius * (length + 4 / 3 * radius)
    return torch.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296e3], -1)


result = torchabc.minimize(
    cost,
    [(1, 99), (1, 99), (10, 200), (10, 200)],
    constraints=limits,
    integrality=[True, True, False, False],
    runs=25,
    seed=0,
)
print(result, result.best.x, sep="\n")
