"""From a TOML file to a checked case."""

import logging
import os
import tomllib
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchabc.checks import unknown
from torchabc.hydro.case import BASE_SCENARIO, Case, Plant, PlantData
from torchabc.hydro.reading.consistency import check_plant, doubts
from torchabc.hydro.reading.curves import read_curve
from torchabc.hydro.reading.schema import (
    MOST_PLANT_PERIODS,
    Backwater,
    CaseKeys,
    PlantKeys,
    check_keys,
)
from torchabc.hydro.reading.series import Series, read_series
from torchabc.hydro.reading.sources import Reading
from torchabc.periods import Calendar, make_calendar
from torchabc.tables.cells import decode, name_key, read_bytes
from torchabc.tables.units import parse_unit

log = logging.getLogger("torchabc")

BUNDLED = Path(__file__).parent.parent / "cases"
DEFAULT_CASE = "three-gorges-2020"
# Each series' kind of unit, and whether it may be negative.
_SERIES = {
    "inflow": ("flow", True),
    "loss": ("flow", True),
    "level_min": ("length", True),
    "level_max": ("length", True),
    "outflow_min": ("flow", False),
    "outflow_max": ("flow", False),
    "turbine_max": ("flow", False),
    "power_min": ("power", False),
    "power_max": ("power", False),
    "drawdown_max": ("rate", False),
    "rise_max": ("rate", False),
}


def load_case(case: str | os.PathLike[str] = DEFAULT_CASE) -> Case:
    """Read a case file, or a bundled case by its name. A fault raises ValueError."""
    path = _locate(case)
    reading = Reading(path.parent)
    with reading.at(os.fspath(case)):
        try:
            document = tomllib.loads(
                decode(read_bytes(path)).replace("\r\n", "\n").replace("\r", "\n")
            )
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"this is not valid TOML: {error}") from None
        loaded = _build(check_keys(CaseKeys, document), path.stem, reading)
    warnings = (*reading.warnings, *doubts(loaded))
    for warning in warnings:
        log.warning("%s", warning)
    return replace(loaded, warnings=warnings)


def _locate(case: str | os.PathLike[str]) -> Path:
    if not isinstance(case, str | os.PathLike):
        raise TypeError(f"case must be a path or the name of a bundled case, not {case!r}")
    path, bundled = Path(case), {file.stem: file for file in sorted(BUNDLED.glob("*.toml"))}
    if os.path.isfile(path):  # noqa: PTH113 - unlike Path's, it is false for any odd name
        return path
    if str(case) in bundled:
        return bundled[str(case)]
    if os.path.isfile(path / "case.toml"):  # noqa: PTH113
        return path / "case.toml"
    raise ValueError(f"{case}: there is no such file, and {unknown('case', str(case), bundled)}")


def _build(keys: CaseKeys, stem: str, reading: Reading) -> Case:
    calendar = make_calendar(keys.start, keys.step, keys.periods, keys.days)
    unit = parse_unit(keys.storage_unit)
    if unit is None or unit.kind != "volume":
        known = ["m3", "1e4 m3", "hm3", "1e8 m3"]
        raise ValueError(unknown("storage_unit", keys.storage_unit, known))
    plants = []
    for number, given in enumerate(keys.plant, start=1):
        with reading.at(f"plant {given.get('name', number)!r:.80}"):
            plants.append(check_keys(PlantKeys, given))
    ordered, downstream = _upstream_first(plants)

    series: dict[tuple[str, str], Series] = {}
    if keys.price is not None:
        with reading.at("price"):
            series["", "price"] = read_series(keys.price, "price", True, calendar, reading)
    for plant in plants:
        for key, (kind, signed) in _SERIES.items():
            if (given := getattr(plant, key)) is not None:
                with reading.at(f"plant {plant.name!r}"), reading.at(key):
                    series[plant.name, key] = read_series(given, kind, signed, calendar, reading)
                _check_size(len(plants), calendar, len(series[plant.name, key].rows))
    scenarios, tensors = _by_scenario(series)

    river = []
    for place, plant in enumerate(ordered):
        with reading.at(f"plant {plant.name!r}"):
            data = _plant_data(plant, tensors, calendar, unit.factor, reading)
            upstream = tuple(above for above, below in enumerate(downstream) if below == place)
            river.append(Plant(plant.name, downstream[place], upstream, data))
            check_plant(river[-1], calendar, scenarios)
    names = tuple(plant.name for plant in plants)
    return Case(keys.name or stem, calendar, scenarios, names, tuple(river))


def _check_size(plants: int, calendar: Calendar, scenarios: int) -> None:
    if plants * len(calendar) * scenarios > MOST_PLANT_PERIODS:
        raise ValueError(
            f"{plants} plants × {len(calendar)} periods × {scenarios} scenarios is more than the"
            f" limit of {MOST_PLANT_PERIODS:,}"
        )


def _upstream_first(plants: list[PlantKeys]) -> tuple[list[PlantKeys], list[int | None]]:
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


def _by_scenario(
    series: dict[tuple[str, str], Series],
) -> tuple[tuple[str, ...], dict[tuple[str, str], Tensor]]:
    """The scenarios, which all series must agree on, and each series [periods, scenarios, 1]."""
    names = next((each.scenarios for each in series.values() if each.scenarios), [BASE_SCENARIO])
    keys, tensors = [name_key(name) for name in names], {}
    for (plant, key), (rows, own) in series.items():
        if own is not None:
            by_name = dict(zip(map(name_key, own), rows, strict=True))
            if odd := [
                name
                for name in names + own
                if (name_key(name) in by_name) != (name_key(name) in keys)
            ]:
                raise ValueError(
                    f"plant {plant!r}: {key}: every series with scenarios must have the same ones,"
                    f" but {odd[0]!r} is not in all of them"
                )
            rows = [by_name[name] for name in keys]
        tensors[plant, key] = _tensor(rows).T.expand(-1, len(names)).unsqueeze(2)
    return tuple(names), tensors


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _plant_data(
    plant: PlantKeys,
    series: dict[tuple[str, str], Tensor],
    calendar: Calendar,
    storage_factor: Decimal,
    reading: Reading,
) -> PlantData:
    data: dict[str, Any] = {key: series.get((plant.name, key)) for key in _SERIES}
    for key in ("storage_curve", "tailwater_curve", "power_max_curve"):
        with reading.at(key):
            given = getattr(plant, key)
            data[key] = None if given is None else read_curve(given, key, storage_factor, reading)
    for key in ("level_start", "level_end", "coefficient", "head_loss", "water_value"):
        data[key] = None if getattr(plant, key) is None else _tensor(getattr(plant, key))
    backwater = None
    if plant.backwater is not None:
        with reading.at("backwater"):
            keys = check_keys(Backwater, plant.backwater)
            backwater = _tensor([keys.reference_level, keys.factor])
    days = _tensor(calendar.days).view(-1, 1, 1).expand_as(data["inflow"])
    return PlantData(days=days, price=series.get(("", "price")), backwater=backwater, **data)
