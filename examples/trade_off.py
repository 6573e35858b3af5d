"""A trade-off between two objectives: the lightest beam for each of 20 limits on its deflection.

Row k is always run k, so each run of one batch can have a limit of its own.
"""

import torch

import torchabc


def mass(x):  # kg, of a steel cantilever of 2 m whose width and height are x, in m
    return 7850 * 2 * x[..., 0] * x[..., 1]


def deflection(x):  # mm, under 10 kN at its tip
    return 1000 * 4 * 10e3 * 2**3 / (210e9 * x[..., 0] * x[..., 1] * x[..., 1] * x[..., 1])


limits = torch.linspace(2, 40, 20, dtype=torch.float64)
result = torchabc.minimize(
    mass,
    [(0.02, 0.2), (0.05, 0.4)],
    constraints=lambda x: deflection(x) - limits[:, None],
    runs=len(limits),
    seed=0,
)
for millimetres, kilograms in zip(deflection(result.x), result.fun, strict=True):
    print(f"{millimetres:5.1f} mm {kilograms:6.1f} kg")
