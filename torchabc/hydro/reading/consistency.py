"""Keys that contradict each other: a plant's figures, or the course of the river."""

from collections.abc import Iterator, Sequence

from torchabc.checks import unknown
from torchabc.hydro.model.case import PlantData
from torchabc.hydro.reading.schema import Faults, PlantKeys
from torchabc.periods import Calendar
from torchabc.tables.cells import name_key


def check_plant(
    data: PlantData, keys: PlantKeys, calendar: Calendar | None, scenarios: Sequence[str]
) -> None:
    if faults := list(_faults(data, keys, calendar, scenarios)):
        raise Faults(faults)


def _faults(
    data: PlantData, keys: PlantKeys, calendar: Calendar | None, scenarios: Sequence[str]
) -> Iterator[str]:
    for lower, upper in (
        ("level_min", "level_max"),
        ("outflow_min", "outflow_max"),
        ("power_min", "power_max"),
    ):
        low, high = data.limits.get(lower), data.limits.get(upper)
        if low is not None and high is not None and (low > high).any():
            period, scenario, _ = place = tuple((low > high).nonzero()[0].tolist())
            where = f" in {calendar.name(period)}" if calendar else ""
            where += f" of {scenarios[scenario]}" * (len(scenarios) > 1)
            yield f"{lower} ({low[place]:g}) is above {upper} ({high[place]:g}){where}"
    first, last = data.storage_curve.x[[0, -1]].tolist()
    for key in ("level_min", "level_max", "level_start"):
        for level in sorted(set(map(float, getattr(data, key).aminmax()))):
            # A curve converted from feet misses its limit by a rounding error.
            if not first - 1e-3 <= level <= last + 1e-3:
                yield (
                    f"storage_curve must cover {key} ({level:g} m), but its rows run from"
                    f" {first:g} to {last:g} m"
                )
    low, high, end = data.level_min[-1].max(), data.level_max[-1].min(), data.level_end
    if end is not None and not low <= end <= high:
        yield (
            f"level_end ({end:g}) must lie within the last period's level_min and level_max"
            f" ({low:g} to {high:g})"
        )
    if data.backwater is not None and keys.downstream is None:
        yield "backwater needs a downstream plant"
    if keys.evaporation is not None and keys.area_curve is None:
        yield "evaporation needs area_curve, which gives the km² at each level"
    if keys.travel_hours and keys.outflow_before is None:
        yield "travel_hours needs outflow_before, the steady outflow before the first period"


def upstream_first(plants: list[PlantKeys]) -> tuple[list[PlantKeys], list[int | None]]:
    """The plants in an order that does not depend on the file's, and each one's downstream."""
    named: dict[str, PlantKeys] = {}
    for plant in plants:
        if named.setdefault(name_key(plant.name), plant) is not plant:
            raise ValueError(f"two plants are named {plant.name!r}")

    def below(plant: PlantKeys) -> PlantKeys | None:
        if plant.downstream is not None and name_key(plant.downstream) not in named:
            hint = unknown("plant", plant.downstream, [other.name for other in plants])
            raise ValueError(f"plant {plant.name!r}: downstream: {hint}")
        return None if plant.downstream is None else named[name_key(plant.downstream)]

    def depth(plant: PlantKeys) -> int:
        course = [plant.name]
        while following := below(plant):
            if following.name in course:
                circle = " -> ".join([*course, following.name])
                raise ValueError(f"downstream: the plants form a cycle: {circle}")
            course.append((plant := following).name)
        return len(course)

    ordered = sorted(plants, key=lambda plant: (-depth(plant), plant.name))
    return ordered, [ordered.index(next_) if (next_ := below(p)) else None for p in ordered]
