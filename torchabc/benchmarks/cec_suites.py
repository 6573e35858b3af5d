"""What each function of CEC 2017 and CEC 2022 consists of.

Where the official code departs from its report, this follows the code. There, Schaffer's F7 is not
rotated, and the rounding of the non-continuous Rastrigin has no effect.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchabc.benchmarks.cec_basics import (
    ackley,
    bent_cigar,
    different_powers,
    discus,
    elliptic,
    griewank,
    griewank_of_rosenbrock,
    happy_cat,
    hgbat,
    katsuura,
    levy,
    levy_off_centre,
    lunacek,
    rastrigin,
    rosenbrock,
    schaffer_f6,
    schaffer_f7,
    schwefel,
    weierstrass,
    zakharov,
)

Basic = Callable[..., Tensor]
# Its basic functions share out the shuffled variables, each taking so many tenths of them.
Hybrid = dict[Basic, int]


class Part(NamedTuple):
    """One basin of a composition, with its own shift and rotation."""

    function: Basic | Hybrid
    factor: float = 1.0
    width: float = 0.0
    bias: float = 0.0
    rotated: bool = True


class Competition(NamedTuple):
    functions: dict[int, list[Part]]
    optima: dict[int, float]
    budgets: dict[int, int]  # by the official dimensions
    other_dimensions: tuple[int, ...]  # for which some functions have data too
    dim: int  # the default
    runs: int
    withdrawn: tuple[int, ...] = ()


def _composed(*parts: tuple[Basic | Hybrid, float, float]) -> list[Part]:
    """With CEC 2017's biases."""
    return [Part(*part, bias=100.0 * place) for place, part in enumerate(parts)]


def _biased(parts: list[Part], *biases: float) -> list[Part]:
    return [part._replace(bias=bias) for part, bias in zip(parts, biases, strict=True)]


_HYBRIDS: dict[int, Hybrid] = {
    11: {zakharov: 2, rosenbrock: 4, rastrigin: 4},
    12: {elliptic: 3, schwefel: 3, bent_cigar: 4},
    13: {bent_cigar: 3, rosenbrock: 3, lunacek: 4},
    14: {elliptic: 2, ackley: 2, schaffer_f7: 2, rastrigin: 4},
    15: {bent_cigar: 2, hgbat: 2, rastrigin: 3, rosenbrock: 3},
    16: {schaffer_f6: 2, hgbat: 2, rosenbrock: 3, schwefel: 3},
    17: {katsuura: 1, ackley: 2, griewank_of_rosenbrock: 2, schwefel: 2, rastrigin: 3},
    18: {elliptic: 2, ackley: 2, rastrigin: 2, hgbat: 2, discus: 2},
    19: {bent_cigar: 2, rastrigin: 2, griewank_of_rosenbrock: 2, weierstrass: 2, schaffer_f6: 2},
    20: {hgbat: 1, katsuura: 1, ackley: 2, rastrigin: 2, schwefel: 2, schaffer_f7: 2},
}
_OF_2017 = {
    1: [Part(bent_cigar)],
    2: [Part(different_powers)],
    3: [Part(zakharov)],
    4: [Part(rosenbrock)],
    5: [Part(rastrigin)],
    6: [Part(schaffer_f7, rotated=False)],
    7: [Part(lunacek)],
    8: [Part(rastrigin)],
    9: [Part(levy_off_centre)],
    10: [Part(schwefel)],
    **{number: [Part(hybrid)] for number, hybrid in _HYBRIDS.items()},
    21: _composed((rosenbrock, 1, 10), (elliptic, 1e-6, 20), (rastrigin, 1, 30)),
    22: _composed((rastrigin, 1, 10), (griewank, 10, 20), (schwefel, 1, 30)),
    23: _composed((rosenbrock, 1, 10), (ackley, 10, 20), (schwefel, 1, 30), (rastrigin, 1, 40)),
    24: _composed((ackley, 10, 10), (elliptic, 1e-6, 20), (griewank, 10, 30), (rastrigin, 1, 40)),
    25: _composed(
        *((rastrigin, 10, 10), (happy_cat, 1, 20), (ackley, 10, 30)),
        *((discus, 1e-6, 40), (rosenbrock, 1, 50)),
    ),
    26: _composed(
        *((schaffer_f6, 5e-4, 10), (schwefel, 1, 20), (griewank, 10, 20)),
        *((rosenbrock, 1, 30), (rastrigin, 10, 40)),
    ),
    27: _composed(
        *((hgbat, 10, 10), (rastrigin, 10, 20), (schwefel, 2.5, 30)),
        *((bent_cigar, 1e-26, 40), (elliptic, 1e-6, 50), (schaffer_f6, 5e-4, 60)),
    ),
    28: _composed(
        *((ackley, 10, 10), (griewank, 10, 20), (discus, 1e-6, 30)),
        *((rosenbrock, 1, 40), (happy_cat, 1, 50), (schaffer_f6, 5e-4, 60)),
    ),
    29: _composed((_HYBRIDS[15], 1, 10), (_HYBRIDS[16], 1, 30), (_HYBRIDS[17], 1, 50)),
    30: _composed((_HYBRIDS[15], 1, 10), (_HYBRIDS[18], 1, 30), (_HYBRIDS[19], 1, 50)),
}
_OF_2022 = {
    1: _OF_2017[3],
    2: _OF_2017[4],
    3: _OF_2017[6],
    4: _OF_2017[8],
    5: [Part(levy)],
    6: [Part({bent_cigar: 4, hgbat: 4, rastrigin: 2})],
    7: [Part({hgbat: 1, katsuura: 2, ackley: 2, rastrigin: 2, schwefel: 1, schaffer_f7: 2})],
    8: [Part({katsuura: 3, happy_cat: 2, griewank_of_rosenbrock: 2, schwefel: 1, ackley: 2})],
    9: [
        Part(rosenbrock, 1, 10, 0),
        Part(elliptic, 1e-6, 20, 200),
        Part(bent_cigar, 1e-26, 30, 300),
        Part(discus, 1e-6, 40, 100),
        Part(elliptic, 1e-6, 50, 400, rotated=False),
    ],
    10: [
        Part(schwefel, 1, 20, 0, rotated=False),
        Part(rastrigin, 1, 10, 200),
        Part(hgbat, 1, 10, 100),
    ],
    11: [
        Part(schaffer_f6, 5e-4, 20, 0),
        Part(schwefel, 1, 20, 200),
        Part(griewank, 10, 30, 300),
        Part(rosenbrock, 1, 30, 400),
        Part(rastrigin, 10, 20, 200),
    ],
    12: _biased(_OF_2017[27], 0, 300, 500, 100, 400, 200),
}
_OPTIMA_OF_2022 = 300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700

COMPETITIONS = {
    2017: Competition(
        _OF_2017,
        {number: 100.0 * number for number in _OF_2017},
        {dim: 10_000 * dim for dim in (10, 30, 50, 100)},
        other_dimensions=(2, 20),
        dim=30,
        runs=51,
        withdrawn=(2,),
    ),
    2022: Competition(
        _OF_2022,
        dict(zip(_OF_2022, map(float, _OPTIMA_OF_2022), strict=True)),
        {10: 200_000, 20: 1_000_000},
        other_dimensions=(2,),
        dim=10,
        runs=30,
    ),
}
