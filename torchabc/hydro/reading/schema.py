"""The keys of a case file."""

import contextlib
from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchabc.tables.keys import FileKeys, Keys

MOST_PLANTS = 100
MOST_PERIODS = 4000
MOST_CURVE_POINTS = 20_000
MOST_PLANT_PERIODS = 2_000_000  # over all scenarios
LARGEST = 1e15

Number = Annotated[float, Field(allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


def _as_date(given: Any) -> Any:
    """A date in quotes is the same date."""
    with contextlib.suppress(TypeError, ValueError):
        given = datetime.fromisoformat(given)
    return given


class CurveFile(FileKeys):
    columns: Annotated[list[str | int], Field(min_length=2, max_length=2)] | None = None
    unit: Annotated[list[str], Field(min_length=2, max_length=2)] | None = None


class Backwater(Keys):
    reference_level: Number
    factor: Annotated[Number, Field(ge=0)]


class PlantKeys(Keys):
    """Series and curves take several forms, and are checked where they are read."""

    name: Name
    downstream: Name | None = None
    coefficient: Annotated[Number, Field(gt=0)]
    level_start: Number
    level_end: Number | None = None
    head_loss: Annotated[Number, Field(ge=0)] = 0.0
    water_value: Number | None = None
    level_min: Any
    level_max: Any
    inflow: Any = 0
    loss: Any = 0
    outflow_min: Any = 0
    outflow_max: Any = None
    turbine_max: Any = None
    power_min: Any = None
    power_max: Any = None
    drawdown_max: Any = None
    rise_max: Any = None
    evaporation: Any = None
    ramp_max: Any = None
    travel_hours: Annotated[Number, Field(ge=0, le=1e6)] | None = None
    outflow_before: Annotated[Number, Field(ge=0)] | None = None
    area_curve: Any = None
    storage_curve: Any
    tailwater_curve: Any
    power_max_curve: Any = None
    backwater: Any = None


class CaseKeys(Keys):
    name: Name | None = None
    start: Annotated[date | datetime, BeforeValidator(_as_date)]
    step: Literal["hour", "day", "week", "ten-day", "month"] | None = None
    periods: Annotated[int, Field(ge=1, le=MOST_PERIODS)] | None = None
    days: (
        Annotated[
            list[Annotated[Number, Field(ge=1e-3)]], Field(min_length=1, max_length=MOST_PERIODS)
        ]
        | None
    ) = None
    storage_unit: str
    encoding: str | None = None
    price: Any = None
    power_min: Any = None
    plant: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=MOST_PLANTS)]
