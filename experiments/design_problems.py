"""Published design and fitting problems, each with the best value that is known for it.

Every function takes one NumPy vector, or any array of them along the last axis.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray


class Design(NamedTuple):
    best: float
    arguments: dict[str, Any]  # of `minimize`


def variables(x: Any) -> Array:
    """The variables along the first axis, so that they can be unpacked."""
    return np.moveaxis(np.asarray(x), -1, 0)


def design(best: float, model: Any, bounds: Any, equalities: int = 0, whole: Any = ()) -> Design:
    """A problem whose `model` gives the cost, then the equalities, and then the inequalities."""

    def table(x: Any) -> Array:
        with np.errstate(all="ignore"):
            if np.ndim(x) == 1:
                return of_one_point(x.tobytes())
            return np.stack(np.broadcast_arrays(*model(*variables(x))), axis=-1)

    @functools.lru_cache(maxsize=256)
    def of_one_point(x: bytes) -> Array:
        """Kept, because the cost and the constraints are asked for one after another."""
        return np.array(model(*np.frombuffer(x)))

    arguments = {"fun": lambda x: table(x)[..., 0], "bounds": bounds}
    if equalities:
        arguments["equalities"] = lambda x: table(x)[..., 1 : 1 + equalities]
    if len(table(np.mean(bounds, axis=1))) > 1 + equalities:
        arguments["constraints"] = lambda x: table(x)[..., 1 + equalities :]
    if whole:
        arguments["integrality"] = [place in whole for place in range(len(bounds))]
    return Design(best, arguments)


def welded_beam(weld: Array, length: Array, height: Array, width: Array) -> list[Array]:
    """Coello (2000)."""
    half_span = length**2 / 4 + (weld + height) ** 2 / 4
    polar_moment = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = 6000 / (2**0.5 * weld * length)
    twisting = 6000 * (14 + length / 2) * half_span**0.5 / polar_moment
    shear = (direct**2 + direct * twisting * length / half_span**0.5 + twisting**2) ** 0.5
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * (30 / 48) ** 0.5)
    return [
        1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        shear - 13600,
        504000 / (width * height**2) - 30000,
        weld - width,
        0.125 - weld,
        2.1952 / (height**3 * width) - 0.25,
        6000 - buckling,
    ]


def spring(wire: Array, coil: Array, turns: Array) -> list[Array]:
    """Arora (1989)."""
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def pressure_vessel(shell: Array, head: Array, radius: Array, length: Array) -> list[Array]:
    """Sandgren (1990). The thicknesses are whole sixteenths of an inch."""
    shell = shell / 16
    head = head / 16
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return [
        material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius,
        0.0193 * radius - shell,
        0.00954 * radius - head,
        1296000 - np.pi * radius**2 * (length + 4 / 3 * radius),
    ]


def speed_reducer(*x: Array) -> list[Array]:
    """Golinski (1973)."""
    face, module, teeth, length_1, length_2, shaft_1, shaft_2 = x
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = 7.4777 * (shaft_1**3 + shaft_2**3) - 1.508 * face * (shaft_1**2 + shaft_2**2)
    pitch = module * teeth
    return [
        gears + shafts + 0.7854 * (length_1 * shaft_1**2 + length_2 * shaft_2**2),
        27 / (face * module * pitch) - 1,
        397.5 / (face * pitch**2) - 1,
        1.93 * length_1**3 / (pitch * shaft_1**4) - 1,
        1.93 * length_2**3 / (pitch * shaft_2**4) - 1,
        ((745 * length_1 / pitch) ** 2 + 16.9e6) ** 0.5 / (110 * shaft_1**3) - 1,
        ((745 * length_2 / pitch) ** 2 + 157.5e6) ** 0.5 / (85 * shaft_2**3) - 1,
        pitch / 40 - 1,
        5 * module / face - 1,
        face / (12 * module) - 1,
        (1.5 * shaft_1 + 1.9) / length_1 - 1,
        (1.1 * shaft_2 + 1.9) / length_2 - 1,
    ]


def truss(outer: Array, middle: Array) -> list[Array]:
    """Nowacki's three bars (1974)."""
    stiffness = 2**0.5 * outer**2 + 2 * outer * middle
    return [
        100 * (2 * 2**0.5 * outer + middle),
        (2**0.5 * outer + middle) / stiffness - 1,
        middle / stiffness - 1,
        1 / (2**0.5 * middle + outer) - 1,
    ]


def cantilever(*sides: Array) -> list[Array]:
    """Fleury and Braibant (1986)."""
    bending = sum(share / side**3 for share, side in zip((61, 37, 19, 7, 1), sides, strict=True))
    return [0.0624 * sum(sides), bending - 1]


def heat_exchangers(*x: Array) -> list[Array]:
    """Avriel and Williams (1971)."""
    area_1, area_2, area_3, cold_1, cold_2, hot_1, hot_2, hot_3 = x
    return [
        area_1 + area_2 + area_3,
        0.0025 * (cold_1 + hot_1) - 1,
        0.0025 * (cold_2 + hot_2 - cold_1) - 1,
        0.01 * (hot_3 - cold_2) - 1,
        100 * area_1 - area_1 * hot_1 + 833.33252 * cold_1 - 83333.333,
        area_2 * (cold_1 - hot_2) + 1250 * (cold_2 - cold_1),
        area_3 * (cold_2 - hot_3) - 2500 * cold_2 + 1250000,
    ]


def reactors(*x: Array) -> list[Array]:
    """Two reactors in series (Ryoo and Sahinidis 1995)."""
    a_1, a_2, b_1, b_2, volume_1, volume_2 = x
    return [
        -b_2,
        a_1 + 0.09755988 * a_1 * volume_1 - 1,
        a_2 - a_1 + 0.0965842812 * a_2 * volume_2,
        b_1 + a_1 + 0.0391908 * b_1 * volume_1 - 1,
        b_2 - b_1 + a_2 - a_1 + 0.03527172 * b_2 * volume_2,
        volume_1**0.5 + volume_2**0.5 - 4,
    ]


def pooling(*x: Array) -> list[Array]:
    """Haverly (1978)."""
    sold_1, sold_2, crude_1, crude_2, pool_1, pool_2, direct_1, direct_2, sulphur = x
    return [
        6 * crude_1 + 16 * crude_2 + 10 * (direct_1 + direct_2) - 9 * sold_1 - 15 * sold_2,
        pool_1 + pool_2 - crude_1 - crude_2,
        sold_1 - pool_1 - direct_1,
        sold_2 - pool_2 - direct_2,
        sulphur * (pool_1 + pool_2) - 3 * crude_1 - crude_2,
        sulphur * pool_1 + 2 * direct_1 - 2.5 * sold_1,
        sulphur * pool_2 + 2 * direct_2 - 1.5 * sold_2,
    ]


def process_choice(flow_1: Array, flow_2: Array, *units: Array) -> list[Array]:
    """Kocis and Grossmann (1988)."""
    return [
        2 * flow_1 + 3 * flow_2 + 1.5 * units[0] + 2 * units[1] - 0.5 * units[2],
        flow_1**2 + units[0] - 1.25,
        flow_2**1.5 + 1.5 * units[1] - 3,
        flow_1 + units[0] - 1.6,
        1.333 * flow_2 + units[1] - 3,
        units[2] - units[0] - units[1],
    ]


def process_synthesis(*x: Array) -> list[Array]:
    """Yuan, Zhang, Pibouleau and Domenech (1988)."""
    x1, x2, x3, y1, y2, y3, y4 = x
    choices = (y1 - 1) ** 2 + (y2 - 2) ** 2 + (y3 - 1) ** 2 - np.log(y4 + 1)
    return [
        choices + (x1 - 1) ** 2 + (x2 - 2) ** 2 + (x3 - 3) ** 2,
        y1 + y2 + y3 + x1 + x2 + x3 - 5,
        y3**2 + x1**2 + x2**2 + x3**2 - 5.5,
        y1 + x1 - 1.2,
        y2 + x2 - 1.8,
        y3 + x3 - 2.5,
        y4 + x1 - 1.2,
        y2**2 + x2**2 - 1.64,
        y3**2 + x3**2 - 4.25,
        y2**2 + x3**2 - 4.64,
    ]


def reliability(*x: Array) -> list[Array]:
    """Five stages in series, each of several parts in parallel (Kuo, Hwang and Tillman 1978)."""
    chance = np.stack(x[:5], axis=-1)
    parts = np.stack(x[5:], axis=-1)
    prices = 1e-5 * np.array([2.33, 1.45, 0.541, 8.05, 1.95]) * (-1000 / np.log(chance)) ** 1.5
    return [
        -(1 - (1 - chance) ** parts).prod(-1),
        parts**2 @ [1, 2, 3, 4, 2] - 110,
        (prices * (parts + np.exp(parts / 4))).sum(-1) - 175,
        (parts * np.exp(parts / 4)) @ [7, 8, 8, 6, 9] - 200,
    ]


def gas_compressors(distance: Array, ratio: Array, diameter: Array, slack: Array) -> list[Array]:
    """Beightler and Phillips (1976)."""
    power = 8.61e5 * distance**0.5 * ratio * diameter ** (-2 / 3) / slack**0.5
    stations = (7.72e8 * ratio**0.219 - 765.43e6) / distance
    return [power + 3.69e4 * diameter + stations, (slack + 1) / ratio**2 - 1]


def dispatch(first: Array, second: Array, third: Array) -> list[Array]:
    """Three generators with valve points, for 850 MW (Walters and Sheble 1993)."""
    power = np.stack([first, second, third], axis=-1)
    fuel = [0.001562, 0.00194, 0.00482] * power**2 + [7.92, 7.85, 7.97] * power + [561, 310, 78]
    valves = [300, 200, 150] * np.sin([0.0315, 0.042, 0.063] * ([100, 100, 50] - power))
    return [(fuel + abs(valves)).sum(-1), power.sum(-1) - 850]


def enzyme_rates(*x: Array) -> list[Array]:
    """Kowalik and Osborne (1968)."""
    rates = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    dose = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    scale, upper, lower, offset = (each[..., None] for each in map(np.asarray, x))
    model = scale * dose * (dose + upper) / (dose * (dose + lower) + offset)
    return [((model - rates) ** 2).sum(-1)]


def six_atoms(*x: Array) -> list[Array]:
    """The Lennard-Jones energy of a cluster (Hoare and Pal 1971)."""
    places = np.stack(x, axis=-1).reshape(*np.shape(x[0]), 6, 3)
    first, second = np.triu_indices(6, 1)
    closeness = ((places[..., first, :] - places[..., second, :]) ** 2).sum(-1) ** -3
    return [4 * (closeness**2 - closeness).sum(-1)]


REDUCER_BOUNDS = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
POOL_BOUNDS = [(0, 100), (0, 200), *[(0, 100)] * 5, (0, 200), (1, 3)]
DESIGNS = {
    "welded beam": design(1.724852, welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)]),
    "spring": design(0.01266523, spring, [(0.05, 2), (0.25, 1.3), (2, 15)]),
    "pressure vessel": design(
        6059.714, pressure_vessel, [(1, 99), (1, 99), (10, 200), (10, 200)], whole=(0, 1)
    ),
    "speed reducer": design(2994.471, speed_reducer, REDUCER_BOUNDS, whole=(2,)),
    "truss": design(263.8958, truss, [(0, 1)] * 2),
    "cantilever": design(1.339956, cantilever, [(0.01, 100)] * 5),
    "heat exchangers": design(
        7049.248, heat_exchangers, [(100, 1e4), (1e3, 1e4), (1e3, 1e4), *[(10, 1e3)] * 5]
    ),
    "reactors": design(-0.388811, reactors, [(0, 1)] * 4 + [(1e-5, 16)] * 2, equalities=4),
    "pooling": design(-400, pooling, POOL_BOUNDS, equalities=4),
    "process choice": design(
        7.66718, process_choice, [(0, 2), (0, 3), *[(0, 1)] * 3], equalities=2, whole=(2, 3, 4)
    ),
    "process synthesis": design(
        4.579582, process_synthesis, [(0, 10)] * 3 + [(0, 1)] * 4, whole=range(3, 7)
    ),
    "reliability": design(
        -0.931682, reliability, [(0.5, 0.999999)] * 5 + [(1, 10)] * 5, whole=range(5, 10)
    ),
    "gas compressors": design(2964895.4, gas_compressors, [(20, 50), (1, 10), (20, 50), (0.1, 60)]),
    "dispatch": design(8234.07, dispatch, [(100, 600), (100, 400), (50, 200)], equalities=1),
    "enzyme rates": design(3.07486e-4, enzyme_rates, [(-5, 5)] * 4),
    "six atoms": design(-12.712062, six_atoms, [(-2, 2)] * 18),
}
