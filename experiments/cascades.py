"""Random cascades with plausible figures, as the text of a case file."""

import math
import random

from common import OUT

# In GWh, by dynamic programming or by a linear-programming script that shares no code with ours.
BEST_KNOWN = {
    "three-gorges-2020": 51314.973,
    "three-gorges-2020-free": 52823.398,
    "three-gorges-2022-dry": 38397.505,
    "two-branches": 5812.875,
}


def random_plants(
    seed: int, plants: int, periods: int, days: float = 30.4, year: int = 0
) -> list[dict]:
    """Plants that can meet their limits by passing on their inflow. By default, over one year."""
    chance, year = random.Random(seed), year or periods
    made, reaching = [], [[0.0] * periods for _ in range(plants)]
    for number in range(plants):
        size, phase = chance.uniform(40, 300), chance.uniform(0, 1.5)
        season = [1 + 0.7 * math.sin(2 * math.pi * t / year - phase) for t in range(periods)]
        inflow = [round(size * share * chance.uniform(0.8, 1.2)) for share in season]
        flow = [local + above for local, above in zip(inflow, reaching[number], strict=True)]
        mean = sum(flow) / periods
        floor, depth, head = 2000 - 150 * number, chance.randint(10, 35), chance.randint(30, 90)
        active = mean * 0.0864 * days * year * chance.uniform(0.04, 0.25)
        power = 8.5 * (head + depth) / 1000
        plant = {
            "name": f"P{number}",
            "inflow": inflow,
            "loss": 1,
            "coefficient": 8.5,
            "head_loss": 1,
            "level_min": floor,
            "level_max": floor + depth,
            "level_start": floor + 0.8 * depth,
            "level_end": floor + 0.8 * depth,
            "outflow_min": round(0.6 * min(flow)),
            "turbine_max": round(mean * chance.uniform(1.2, 1.8)),
            "power_max": round(mean * power * chance.uniform(1.2, 1.7)),
            "power_min": round(0.6 * min(flow) * power),
            "storage_curve": [
                [floor + depth * part, round(active * (0.5 + 0.6 * part + 0.4 * part**2), 2)]
                for part in (0, 0.25, 0.5, 0.75, 1)
            ],
            "tailwater_curve": [
                [round(mean * part), floor - head + rise] for part, rise in ((0, 0), (1, 2), (9, 7))
            ],
        }
        if chance.random() < 0.4:
            plant["drawdown_max"] = round(depth / days / 3, 3)
        if chance.random() < 0.2:
            plant["rise_max"] = round(depth / days / 2, 3)
        if number and chance.random() < 0.2:
            plant["level_min"] = plant["level_max"] = plant["level_start"]
        if number + 1 < plants:
            below = chance.randint(number + 1, min(number + 2, plants - 1))
            plant["downstream"] = f"P{below}"
            reaching[below] = [a + b for a, b in zip(reaching[below], flow, strict=True)]
        made.append(plant)
    return made


def plants_by_volumes(
    seed: int, plants: int, periods: int, hours: int, members: int = 0
) -> list[dict]:
    """A chain with power curves, soft minimum flows, a demand, and a pump at its head."""
    chance, made, reaching = random.Random(seed), [], 0.0

    def inflow(size: float) -> list[float]:
        flows, wetness = [], 0.0
        for period in range(periods):
            wetness = 0.95 * wetness + chance.gauss(0, 0.12)
            flows.append(
                round(size * math.exp(wetness) * (1 + 0.5 * math.sin(period * hours / 1400)), 1)
            )
        return flows

    for number in range(plants):
        reaching += (size := chance.uniform(10, 60))
        most = round(reaching * 0.0036 * hours * periods * chance.uniform(0.05, 0.3), 2)
        flow, power = round(1.6 * reaching), round(reaching * chance.uniform(0.5, 2))
        plant = {
            "name": f"P{number}",
            "inflow": [inflow(size) for _ in range(members)] if members else inflow(size),
            "power_curve": [[0, 0], [0.6 * flow, 0.65 * power], [flow, power]],
            "storage_max": most,
            "storage_start": most / 2,
            "end_value_curve": [[0, 0], [most / 2, most * 9000], [most, most * 14_000]],
            "outflow_min": round(0.4 * reaching),
            "cost": {"outflow_min": 40_000},
        }
        if number + 1 < plants:
            plant |= {"downstream": f"P{number + 1}", "travel_hours": 0}
        else:
            plant |= {
                "demand": round(0.1 * reaching),
                "cost": {"demand": 90_000, "outflow_min": 40_000},
            }
        if not number and plants > 1:
            del plant["outflow_min"], plant["cost"]
            plant |= {"pump_max": flow / 2, "pump_consumption": 1.4 * power / flow}
        made.append(plant)
    return made


def prices(periods: int, hours: int) -> str:
    chance = random.Random(0)
    swings = (25 * math.sin(period * hours * math.pi / 12) for period in range(periods))
    return f"price = {[round(60 + swing + chance.uniform(-15, 15), 1) for swing in swings]}\n"


def case_text(plants: list[dict], periods: int, step: str = "month") -> str:
    lines = ["start = 2024-01-01", f'step = "{step}"', f"periods = {periods}"]
    lines.append('storage_unit = "hm3"')
    for plant in plants:
        values = (repr(value).replace("':", "' =") for value in plant.values())  # tables too
        lines += ["[[plant]]", *map("{} = {}".format, plant, values)]
    return "\n".join(lines) + "\n"


def made_up(seed: int, plants: int, periods: int, step: str, days: float, year: int = 0) -> str:
    """Writes a case, and gives its path."""
    path = OUT / f"random-{plants}x{periods}-seed{seed}.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(case_text(random_plants(seed, plants, periods, days, year), periods, step))
    return str(path)
