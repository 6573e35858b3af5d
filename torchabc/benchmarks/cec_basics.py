"""The basic functions of the CEC suites, from shifted and rotated points [..., n] to values [...].

Each scales its points itself. Roots are square roots or exponentials, because `x**0.2` gives other
bits in a vector's tail than in its body.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from torchabc.benchmarks import functions
from torchabc.colony.reductions import ordered_product, ordered_sum

_SCHWEFEL_CENTRE = 420.9687462275036  # as the suites round it
_WEIERSTRASS_TERMS, _KATSUURA_TERMS = 21, 32


@functools.cache
def _powers(base: float, count: int, device: torch.device) -> Tensor:
    return torch.tensor([base**k for k in range(count)], dtype=torch.float64, device=device)


def _places(z: Tensor) -> Tensor:
    """1 to n."""
    return torch.arange(1, z.shape[-1] + 1, dtype=z.dtype, device=z.device)


def _squares(z: Tensor) -> Tensor:
    return ordered_sum(z * z)


def _series(term: Callable[[Tensor, Any], Tensor], rate: float, count: int, z: Tensor) -> Tensor:
    """For each coordinate, the sum of `term(z, rate**k)` over the first `count` powers."""
    if has_torch_function((z,)):  # the tracer follows only one axis
        return functools.reduce(torch.add, (term(z, rate**k) for k in range(count)))
    return ordered_sum(term(z.unsqueeze(-1), _powers(rate, count, z.device)))


def _papers(name: str, z: Tensor) -> Tensor:
    formula = functions.FUNCTIONS[name].formula
    return formula.total(formula.all_terms(z))


def bent_cigar(z: Tensor) -> Tensor:
    return z[..., 0].square() + 1e6 * _squares(z[..., 1:])


def discus(z: Tensor) -> Tensor:
    return 1e6 * z[..., 0].square() + _squares(z[..., 1:])


def elliptic(z: Tensor) -> Tensor:
    n = z.shape[-1]
    return ordered_sum(z * z * _powers(1e6 ** (1 / (n - 1)), n, z.device))


def different_powers(z: Tensor) -> Tensor:
    return ordered_sum((z.abs().log() * _places(z)).exp())


def zakharov(z: Tensor) -> Tensor:
    pull = (0.5 * ordered_sum(z * _places(z))).square()
    return _squares(z) + pull + pull.square()


def rosenbrock(z: Tensor) -> Tensor:
    return _papers("rosenbrock", z * 0.02048 + 1)


def rastrigin(z: Tensor) -> Tensor:
    return _papers("rastrigin", z * 0.0512)


def ackley(z: Tensor) -> Tensor:
    return _papers("ackley", z)


def griewank(z: Tensor) -> Tensor:
    z = z * 6.0
    return 1 + _squares(z) / 4000 - ordered_product((z / _places(z).sqrt()).cos())


def schwefel(z: Tensor) -> Tensor:
    """Past ±500 it is mirrored, with a quadratic penalty."""
    z, edge, n = z * 10.0 + _SCHWEFEL_CENTRE, functions.SCHWEFEL_EDGE, z.shape[-1]
    size = z.abs()
    laps = (size / edge).floor()
    # Arithmetic, because `fmod` and `where` each cost more than the sine.
    inside = size + laps.clamp_max(1.0) * (edge * (laps + 1) - 2 * size)
    waves = ordered_sum(functions.schwefel226(inside * z.sign(), z))
    penalty = _squares((size - edge).clamp_min(0.0)) / (1e4 * n)
    return waves + penalty - functions.SCHWEFEL_BEST_TERM * n


def levy(z: Tensor) -> Tensor:
    offset = z * 0.25
    angle, squares = math.pi * (offset + 1), offset * offset
    middle = ordered_sum(squares[..., :-1] * (1 + 10 * (angle[..., :-1] + 1).sin().square()))
    last = squares[..., -1] * (1 + (2 * angle[..., -1]).sin().square())
    return angle[..., 0].sin().square() + middle + last


def levy_off_centre(z: Tensor) -> Tensor:
    """CEC 2017 leaves its optimum at z = 1."""
    return levy(z - 1)


def schaffer_f7(z: Tensor) -> Tensor:
    squares = z * z
    radius = (squares[..., :-1] + squares[..., 1:]).sqrt()
    ripples = (50 * (0.2 * radius.log()).exp()).sin().square()
    return (ordered_sum(radius.sqrt() * (1 + ripples)) / (z.shape[-1] - 1)).square()


def schaffer_f6(z: Tensor) -> Tensor:
    squares = z * z
    squares = squares + squares.roll(-1, -1)
    return ordered_sum(0.5 + (squares.sqrt().sin().square() - 0.5) / (1 + 0.001 * squares).square())


def lunacek(z: Tensor, unrotated: Tensor | None = None) -> Tensor:
    """Two funnels in the points before their rotation, and Rastrigin's ripples after it."""
    n, near = z.shape[-1], 0.2 * (z if unrotated is None else unrotated)
    width = 1 - 1 / (2 * math.sqrt(n + 20) - 8.2)
    far = near + (2.5 + math.sqrt((2.5**2 - 1) / width))
    funnel = _squares(near).minimum(width * _squares(far) + n)
    return funnel + 10 * (n - ordered_sum((0.4 * math.pi * z).cos()))


def weierstrass(z: Tensor) -> Tensor:
    def wave(x: Tensor, rate: Any) -> Tensor:
        # Without its whole turns, the cosine is many times faster. At z = 0 each one is -1.
        return ((2 * math.pi * (x * rate).frac()).cos() + 1) * rate ** -math.log(2, 3)

    return ordered_sum(_series(wave, 3.0, _WEIERSTRASS_TERMS, z * 0.005 + 0.5))


def katsuura(z: Tensor) -> Tensor:
    def tooth(x: Tensor, rate: Any) -> Tensor:
        scaled = x * rate
        return (scaled - scaled.round()).abs() * (0.5 / rate)

    n, teeth = z.shape[-1], _series(tooth, 2.0, _KATSUURA_TERMS, z * 0.1)
    product = (ordered_sum((1 + _places(z) * teeth).log()) * (10 / n**1.2)).exp()
    return (product - 1) * (10 / n**2)


def _sums_and_bowl(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    z = z * 0.05 - 1
    # Near the optimum, a root magnifies their rounding. So they add up as the official code does.
    total, squares = (t.cumsum(-1)[..., -1] if t.is_cpu else ordered_sum(t) for t in (z, z * z))
    return total, squares, (0.5 * squares + total) / z.shape[-1] + 0.5


def happy_cat(z: Tensor) -> Tensor:
    _, squares, bowl = _sums_and_bowl(z)
    return (squares - z.shape[-1]).abs().sqrt().sqrt() + bowl


def hgbat(z: Tensor) -> Tensor:
    total, squares, bowl = _sums_and_bowl(z)
    return (squares.square() - total.square()).abs().sqrt() + bowl


def griewank_of_rosenbrock(z: Tensor) -> Tensor:
    z = z * 0.05 + 1
    valley = functions.rosenbrock(z, z.roll(-1, -1), z)
    return ordered_sum(valley * valley / 4000 - valley.cos() + 1)
