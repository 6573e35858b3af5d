"""Random rivers with every key of a published one, and a model of them that shares no code."""

import random
from pathlib import Path

import numpy as np

STEPS = {"day": 24, "week": 168, "4 hours": 4, "15 minutes": 0.25, "hour": 1}
UNITS = {"hm3": 1, "m3": 1e-6, "1e4 m3": 1e-2}


def random_river(seed, by_levels=0.0, members=0, hard=False):
    """`by_levels` is the share of such plants. With `hard`, limits need not be within reach."""
    chance = random.Random(seed)
    step, unit = chance.choice(list(STEPS)), chance.choice(list(UNITS))
    periods, count = chance.randint(3, 8), chance.randint(1, 3)
    flow_hm3 = STEPS[step] * 0.0036

    def series(low, high):
        return [round(chance.uniform(low, high), 2) for _ in range(periods)]

    def sometimes(share=0.4):
        return chance.random() < share

    def limits(place, *more):
        """Soft ones, unless they are easy or the river is to be `hard`."""
        wanted = {"demand": series(2, 25), "outflow_min": series(5, 45), "outflow_max": 75}
        wanted = {key: wanted.get(key, 12) for key in [*wanted, *more] if sometimes()}
        if "pump_max" in place:
            wanted.pop("outflow_min", None)
        costs = {key: chance.uniform(5, 90) * (1 if key in more else 400) for key in wanted}
        costs = {key: cost for key, cost in costs.items() if not (hard and sometimes())}
        return place | wanted | {"cost": costs}

    plants, points = [], []
    for number in range(count):
        most = chance.uniform(40, 150) * flow_hm3 / UNITS[unit]
        inflow = [series(5, 60) for _ in range(members)] if members else series(5, 60)
        plant = {"name": f"P{number}", "inflow": inflow, "loss": 1}
        if sometimes(by_levels):
            plant |= {"level_min": 100, "level_max": 110, "level_start": 106, "tailwater_curve": 40}
            plant |= {"storage_curve": [[100, 0], [105, 0.4 * most], [110, most]]}
            plant |= {"coefficient_curve": [[50, 8], [65, 8.8], [80, 8.5]], "turbine_max": 70}
            end, edges, pump = {"level_end": 106}, (100, 110), {"pump_coefficient": 11.5}
        else:
            plant |= {"storage_min": 0.1 * most, "storage_max": most, "storage_start": 0.6 * most}
            plant |= chance.choice(
                [
                    {"productivity": 0.6, "turbine_max": 70},
                    {"power_curve": [[0, 0], [30, 20], [80, 45]], "power_max": 40},
                    {"productivity": 0},
                ]
            )
            end, edges, pump = {"storage_end": 0.6 * most}, (0, most), {"pump_consumption": 0.8}
        worth = most * UNITS[unit] * 6000
        curve = {"end_value_curve": [[0, 0], [most / 2, 0.7 * worth], [most, worth]]}
        plant |= chance.choice([end, curve, {"water_value": 5000}])
        if sometimes():
            plant["outflow_max_curve"] = [[edges[0], 90 + 130 * number], [edges[1], 400]]
        if sometimes():
            plant["price"] = series(-15, 90)
        if number + 1 < count:
            plant |= {"downstream": f"P{number + 1}", "travel_hours": 0}
        if number + 1 < count and sometimes():
            plant |= {"pump_max": 20, **pump}
        elif sometimes(0.6):
            below = {key: plant[key] for key in ("downstream", "travel_hours") if key in plant}
            points.append(limits({"name": f"T{number}", "inflow": series(0, 9), **below}))
            plant |= {"downstream": f"T{number}", "travel_hours": 0}
        plants.append(limits(plant, *["power_min"] * (plant.get("productivity") != 0)))
    calendar = {"start": "2030-01-07", "step": step, "periods": periods, "storage_unit": unit}
    return calendar | {"price": series(-5, 90), "plant": plants, "point": points}


def valued(river, schedule, member=0):
    """Checks the flows of a schedule. It gives their objective, and the worst miss of a limit."""
    hours, unit, periods = STEPS[river["step"]], UNITS[river["storage_unit"]], river["periods"]
    places, flow_hm3 = river["plant"] + river["point"], hours * 0.0036
    own = {
        place["name"]: {name: values[n].numpy() for name, values in schedule.columns.items()}
        for n, place in enumerate(places)
    }
    objective, misses = 0.0, [0.0]
    for place in places:

        def given(key, otherwise=0.0, place=place):
            values = np.array(place.get(key, otherwise), float)
            return values[member] if values.ndim == 2 else values + np.zeros(periods)

        def on(key, at, place=place):
            return np.interp(at, *np.transpose(place[key]))

        flows = (f"{name}_m3s" for name in ("outflow", "turbine", "spill", "pump", "supply"))
        outflow, turbine, spill, pump, supply = map(own[place["name"]].get, flows)
        stored = own[place["name"]]["storage_end_hm3"]
        above = [
            own[p["name"]]["outflow_m3s"] for p in places if p.get("downstream") == place["name"]
        ]
        first = place.get("storage_start", 0)
        first = on("storage_curve", place["level_start"]) if "level_start" in place else first
        storage = np.append(first, stored / unit)
        kept = given("inflow") + sum(above) - given("loss") - supply - outflow
        np.testing.assert_allclose(np.diff(storage) * unit / flow_hm3, kept, atol=1e-6)
        np.testing.assert_allclose(outflow, turbine + spill - pump, atol=1e-9)
        assert (np.minimum(pump, turbine + spill) < 1e-9).all() and (pump >= 0).all()
        assert (np.minimum(given("demand") - supply, outflow) < 1e-9).all() and (supply >= 0).all()

        level, word = storage, "storage"
        if "level_start" in place:
            volumes, levels = np.transpose(place["storage_curve"])[::-1]
            level, word = np.interp(storage, volumes, levels), "level"
            misses += [-storage.min() * unit, (storage.max() - volumes[-1]) * unit]
        mean = (level[1:] + level[:-1]) / 2
        if word == "level":
            power = on("coefficient_curve", mean - 40) * (mean - 40) * turbine / 1000
            power -= given("pump_coefficient") * (mean - 40) * pump / 1000
        else:
            power = on("power_curve", turbine) if "power_curve" in place else 0
            power = power + given("productivity") * turbine - given("pump_consumption") * pump
        objective += (given("price", river["price"]) * power).sum() * hours
        objective += place.get("water_value", 0) * (storage[-1] - storage[0]) * unit
        if "end_value_curve" in place:
            objective += np.diff(on("end_value_curve", storage[[0, -1]])).item()

        scale = unit if word == "storage" else 1
        excesses = {
            "demand": given("demand") - supply,
            "outflow_min": given("outflow_min", -np.inf) - outflow,
            "outflow_max": outflow - given("outflow_max", np.inf),
            "power_min": given("power_min", -np.inf) - power,
            "backflow": -np.minimum(turbine, spill),
            "pumps": pump - given("pump_max"),
            "turbines": np.maximum(
                turbine - given("turbine_max", 80), power - given("power_max", 99)
            ),
            "low": (given(f"{word}_min") - level[1:]) * scale,
            "high": (level[1:] - given(f"{word}_max")) * scale,
            "end": abs(level[-1:] - place.get(f"{word}_end", level[-1])) * scale,
        }
        if "outflow_max_curve" in place:
            excesses["capacity"] = outflow - on("outflow_max_curve", mean)
        for key, excess in excesses.items():
            if key in place.get("cost", {}):
                amount = hours if key == "power_min" else flow_hm3
                objective -= place["cost"][key] * amount * excess.clip(0).sum()
            else:
                misses.append(excess.max())
    return objective, max(misses)


def small_river(periods=6, step="day", top=(), points=(), below=(), **keys):
    """A dam by volumes, or by levels if it is given a `level_start`."""
    dam = {"productivity": 1, "storage_max": 100, "storage_start": 50}
    if "level_start" in keys:
        dam = {"coefficient": 8.5, "level_min": 100, "level_max": 110, "tailwater_curve": 50}
        dam["storage_curve"] = [[100, 0], [110, 100]]
    calendar = {"start": "2030-01-01", "step": step, "periods": periods, "storage_unit": "hm3"}
    if others := [*below, *points]:
        dam |= {"downstream": others[0]["name"], "travel_hours": 0}
    plants = [{"name": "Dam", "inflow": 10, **dam, **keys}, *below]
    return calendar | {"plant": plants, "point": list(points)} | dict(top)


def write_case(river, path="case.toml"):
    def spelt(keys):
        return [f"{k} = " + repr(v).replace("':", "' =") for k, v in keys.items() if v is not None]

    lines = spelt({key: value for key, value in river.items() if key not in ("plant", "point")})
    for table in ("plant", "point"):
        for place in river[table]:
            lines += [f"[[{table}]]", *spelt(place)]
    Path(path).write_text("\n".join(lines), encoding="utf-8")
    return path
