"""The paper's eight functions (its Table 1), as per-coordinate terms.

Powers are written as products: `x**4` gives other bits in a vector's tail than in its body.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.formula import Formula
from torchabc.colony.reductions import ordered_product, ordered_sum

SCHWEFEL_BEST_X = 420.9687463599821
SCHWEFEL_BEST_TERM = -418.9828872724338
SCHWEFEL_EDGE = 500.0


def square(x: Tensor, j: Tensor) -> Tensor:
    return x * x


def magnitude(x: Tensor, j: Tensor) -> Tensor:
    return x.abs()


def sum_plus_product(terms: Tensor) -> Tensor:
    # A product that overflows on its way to a zero factor is NaN; its true value is 0.
    return ordered_sum(terms) + ordered_product(terms).nan_to_num(0.0, posinf=math.inf)


def largest(terms: Tensor) -> Tensor:
    return terms.amax(-1)


def quartic(x: Tensor, j: Tensor) -> Tensor:
    squared = x * x
    return (j + 1) * (squared * squared)


def rosenbrock(x: Tensor, x_next: Tensor, j: Tensor) -> Tensor:
    valley, offset = x_next - x * x, x - 1
    return 100 * (valley * valley) + offset * offset


def rastrigin(x: Tensor, j: Tensor) -> Tensor:
    return x * x - 10 * torch.cos(2 * math.pi * x) + 10


def schwefel226(x: Tensor, j: Tensor) -> Tensor:
    return -x * torch.sin(x.abs().sqrt())


def schwefel226_fenced(x: Tensor, j: Tensor) -> Tensor:
    """Past ±500 the plain term falls below its optimum, and a shift or rotation gets there."""
    inside = x.clamp(-SCHWEFEL_EDGE, SCHWEFEL_EDGE)
    excess = x - inside
    return schwefel226(inside, j) + excess * excess / 1000


def ackley_terms(x: Tensor, j: Tensor) -> tuple[Tensor, Tensor]:
    return x * x, torch.cos(2 * math.pi * x)


def ackley(squares: Tensor, cosines: Tensor) -> Tensor:
    dim = squares.shape[-1]
    funnel = torch.exp(-0.2 * (ordered_sum(squares) / dim).sqrt())
    return (20 - 20 * funnel) + (math.e - torch.exp(ordered_sum(cosines) / dim))


class Function(NamedTuple):
    formula: Formula
    low: float
    high: float
    best_x: float = 0.0  # every coordinate of the optimum
    best_term: float = 0.0  # the least value, divided by D
    noisy: bool = False
    fenced: Formula | None = None  # the form to shift and rotate, if the plain one will not do


FUNCTIONS = {
    "sphere": Function(Formula(square), -100, 100),
    "schwefel222": Function(Formula(magnitude, sum_plus_product), -10, 10),
    "schwefel221": Function(Formula(magnitude, largest), -100, 100),
    "quartic": Function(Formula(quartic), -1.28, 1.28, noisy=True),
    "rosenbrock": Function(Formula(rosenbrock, width=2), -5, 10, best_x=1.0),
    "rastrigin": Function(Formula(rastrigin), -5.12, 5.12),
    "schwefel226": Function(
        Formula(schwefel226),
        -SCHWEFEL_EDGE,
        SCHWEFEL_EDGE,
        SCHWEFEL_BEST_X,
        SCHWEFEL_BEST_TERM,
        fenced=Formula(schwefel226_fenced),
    ),
    "ackley": Function(Formula(ackley_terms, ackley), -50, 50),
}
