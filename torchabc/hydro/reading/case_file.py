"""From a TOML file to a checked case."""

import contextlib
import logging
import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import torch
from pydantic import TypeAdapter, ValidationError
from torch import Tensor

from torchabc.checks import unknown
from torchabc.files import read_bytes
from torchabc.hydro.model.case import Case, Inputs, Plant, PlantData, travel_of
from torchabc.hydro.model.curve import Curve
from torchabc.hydro.model.limits import LIMITS
from torchabc.hydro.reading.consistency import check_plant, upstream_first
from torchabc.hydro.reading.curves import CURVES, read_curve
from torchabc.hydro.reading.plausibility import doubts
from torchabc.hydro.reading.schema import (
    MOST_PLANT_PERIODS,
    Backwater,
    CaseKeys,
    Model,
    PlantKeys,
    check_keys,
)
from torchabc.hydro.reading.series import Series, by_scenario, check_series, read_series
from torchabc.hydro.reading.sources import Reading
from torchabc.periods import Calendar, make_calendar
from torchabc.tables.evidence import Evidence
from torchabc.tables.text import decode
from torchabc.tables.units import Unit, parse_unit

log = logging.getLogger("torchabc")

CaseLike = Case | str | os.PathLike[str]
BUNDLED = Path(__file__).parent.parent / "cases"
DEFAULT_CASE = "three-gorges-2020"
# Without these, a plant's other figures cannot be checked against each other.
_ESSENTIAL = ("level_min", "level_max", "level_start", "storage_curve")
_LIMITED = {key: limit.kind for key, limit in LIMITS.items() if limit.kind}
# Each series' kind of unit, and whether it may be negative.
_SERIES = {"inflow": ("flow", True), "loss": ("flow", True), "evaporation": ("evaporation", True)}
_SERIES |= {key: (kind, kind == "length") for key, kind in _LIMITED.items()}
_NUMBERS = "level_start", "level_end", "coefficient", "head_loss", "water_value", "outflow_before"
_DEEPEST = 10


class Checked(NamedTuple):
    """All that reading a case has found. With a fault there is no case."""

    case: Case | None
    faults: list[str]
    warnings: list[str]
    inputs: Inputs


def load_case(case: str | os.PathLike[str] = DEFAULT_CASE) -> Case:
    """Read a case file, or a bundled case by its name. Any faults raise one ValueError."""
    checked = check_case(case)
    if checked.case is None:
        raise ValueError("\n".join(checked.faults))
    for warning in checked.warnings:
        log.warning("%s", warning)
    return checked.case


def as_case(case: CaseLike) -> Case:
    return case if isinstance(case, Case) else load_case(case)


def check_case(case: str | os.PathLike[str]) -> Checked:
    path, loaded = _locate(case), None
    reading = Reading(path.parent)
    with reading.going_on(os.fspath(case)):
        loaded = _build(read_toml(path, reading), path.stem, reading)
    if loaded is None or reading.faults:
        return Checked(None, reading.faults, reading.warnings, reading.inputs)
    warnings, inputs = [*reading.warnings, *doubts(loaded)], reading.inputs
    return Checked(replace(loaded, warnings=tuple(warnings), inputs=inputs), [], warnings, inputs)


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


def _build(document: dict[str, Any], stem: str, reading: Reading) -> Case | None:
    """It goes on past a fault wherever the rest can still be read, and then gives None."""
    keys = sound_keys(CaseKeys, document, reading)
    plants = []
    for number, given in enumerate(
        document["plant"] if "plant" in keys.model_fields_set else [], 1
    ):
        with reading.going_on(f"plant {given.get('name', number)!r:.80}"):
            plants.append(sound_keys(PlantKeys, given, reading, name=str(number)))
    calendar = unit = course = None
    sound = keys.model_fields_set
    if "start" in sound and not (document.keys() & {"step", "periods", "days"}) - sound:
        with reading.going_on():
            calendar = make_calendar(keys.start, keys.step, keys.periods, keys.days)
    if "storage_unit" in sound:
        with reading.going_on():
            unit = _storage_unit(keys.storage_unit)
    with reading.going_on():
        course = upstream_first(plants)
    reading.files.encoding = keys.encoding

    series, curves = _read_figures(keys, plants, calendar, unit, reading)
    scenarios, tensors = by_scenario(series, reading)
    data = {}
    for plant in plants:
        with reading.going_on(f"plant {plant.name!r}"):
            if found := _plant_data(plant, tensors, curves, calendar):
                check_plant(found, plant, calendar, scenarios)
                data[plant.name] = found
    if calendar is None or course is None or reading.faults:
        return None
    ordered, downstream = course
    river = []
    for place, plant in enumerate(ordered):
        upstream = tuple(above for above, below in enumerate(downstream) if below == place)
        own, below = data[plant.name], downstream[place]
        with reading.at(f"plant {plant.name!r}"):
            if plant.travel_hours and below is None:
                reading.warn("travel_hours has no effect, since there is no downstream plant")
            elif plant.travel_hours and below is not None:
                value = data[ordered[below].name].water_value
                own = own._replace(travel=travel_of(plant.travel_hours, calendar.days, value))
        river.append(Plant(plant.name, below, upstream, own))
    untimed = [repr(p.name) for p in plants if p.downstream and p.travel_hours is None]
    if untimed and min(calendar.days) <= 1:
        reading.warn(
            "the step is a day or less, but the water is taken to need no travel time from"
            f" {', '.join(untimed)}; state travel_hours, or 0 if that is so"
        )
    names = tuple(plant.name for plant in plants)
    return Case(keys.name or stem, calendar, scenarios, names, tuple(river))


def _storage_unit(text: str) -> Unit:
    unit = parse_unit(text)
    if unit is None or unit.kind != "volume":
        raise ValueError(unknown("storage_unit", text, ["m3", "1e4 m3", "hm3", "1e8 m3"]))
    return unit


def _read_figures(
    keys: CaseKeys,
    plants: list[PlantKeys],
    calendar: Calendar | None,
    unit: Unit | None,
    reading: Reading,
) -> tuple[dict[tuple[str, str], Series], dict[tuple[str, str], Curve]]:
    """The series and the curves that can be read, by plant and key."""
    series, curves = {}, {}
    owners: list[tuple[Any, str, dict[str, tuple[str, bool]]]] = [
        (keys, "", {"price": ("price", True), "power_min": ("power", False)})
    ]
    for owner, name, kinds in owners + [(plant, plant.name, _SERIES) for plant in plants]:
        place = [f"plant {name!r}"] * bool(name)
        for key, (kind, signed) in kinds.items():
            if (given := getattr(owner, key, None)) is None:
                continue
            with reading.going_on(*place, key):
                if calendar is None:
                    found = check_series(given, kind, signed, reading)
                else:
                    found = read_series(given, kind, signed, calendar, reading)
                    _check_size(len(plants), calendar, len(found.rows))
                if found:
                    series[name, key] = found
                if found and key in owner.model_fields_set:
                    reading.record(found.described(name, key))
        for key in CURVES:
            if unit is not None and (given := getattr(owner, key, None)) is not None:
                with reading.going_on(*place, key):
                    read = read_curve(given, key, unit, reading)
                    curves[name, key] = read.curve
                    reading.record(read.described(name, key))
    return series, curves


def _check_size(plants: int, calendar: Calendar, scenarios: int) -> None:
    if plants * len(calendar) * scenarios > MOST_PLANT_PERIODS:
        raise ValueError(
            f"{plants} plants × {len(calendar)} periods × {scenarios} scenarios is more than the"
            f" limit of {MOST_PLANT_PERIODS:,}"
        )


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _plant_data(
    plant: PlantKeys,
    series: dict[tuple[str, str], Tensor],
    curves: dict[tuple[str, str], Curve],
    calendar: Calendar | None,
) -> PlantData | None:
    """None if a fault, which has been noted, has left it without something that it needs."""
    data: dict[str, Any] = {key: series.get((plant.name, key)) for key in _SERIES}
    data |= {key: curves.get((plant.name, key)) for key in CURVES}
    for key in _NUMBERS:
        number = getattr(plant, key, None)
        data[key] = None if number is None else _tensor(number)
    data["backwater"] = None
    if plant.backwater is not None:
        try:
            keys = check_keys(Backwater, plant.backwater)
        except ValueError as error:
            raise ValueError(f"backwater: {error}") from None
        data["backwater"] = _tensor([keys.reference_level, keys.factor])
    if any(data[key] is None for key in _ESSENTIAL):
        return None
    days = _tensor(calendar.days if calendar else 1).view(-1, 1, 1).expand_as(data["level_min"])
    data |= {"price": series.get(("", "price")), "firm_power": series.get(("", "power_min"))}
    limits = {key: found for key in _LIMITED if (found := data.pop(key)) is not None}
    return PlantData(days=days, limits=limits, **data)


def read_toml(path: Path, reading: Reading) -> dict[str, Any]:
    evidence = Evidence()
    text = decode(read_bytes(path), None, evidence)
    if evidence.doubts:
        reading.warn("its letters seem garbled; save it as UTF-8")
    too_deep = ValueError(f"its keys or lists are nested more than {_DEEPEST} deep")
    # The parser's time grows with the square of a dotted key's parts.
    if re.search(r"(?:[\w\"'-] ?\. ?[\w\"'-]{0,99}+){200}", text):
        raise too_deep
    try:
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"this is not valid TOML: {error}") from None
    level: list[Any] = [document]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def sound_keys(
    model: type[Model], given: dict[str, Any], reading: Reading, **fallbacks: Any
) -> Model:
    """The keys, without those that are at fault. `model_fields_set` says which are there."""
    with reading.going_on():
        return check_keys(model, given)
    sound = {}
    for key in given.keys() & model.model_fields.keys():
        with contextlib.suppress(ValidationError):
            field = model.model_fields[key]
            kind = (
                Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
            )
            sound[key] = TypeAdapter(kind).validate_python(given[key], strict=True)
    return model.model_construct(**fallbacks | sound)
