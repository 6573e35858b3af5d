"""Figures that contradict each other are refused; those that look wrong get a warning."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from torchabc.hydro import physics
from torchabc.hydro.case import HM3_PER_M3S_DAY, Case, Plant, PlantData
from torchabc.periods import Calendar

# Water's weight gives 9.81 kW for 1 m³/s and 1 m.
_USUAL_COEFFICIENTS = 5.0, 9.81
# The surfaces of real reservoirs, in km².
_USUAL_SURFACES = 1e-3, 7e4


def check_plant(plant: Plant, calendar: Calendar, scenarios: Sequence[str]) -> None:
    data = plant.data
    for lower, upper in (
        ("level_min", "level_max"),
        ("outflow_min", "outflow_max"),
        ("power_min", "power_max"),
    ):
        low, high = getattr(data, lower), getattr(data, upper)
        if low is not None and high is not None and (low > high).any():
            period, scenario, _ = place = tuple((low > high).nonzero()[0].tolist())
            where = calendar.name(period) + f" of {scenarios[scenario]}" * (len(scenarios) > 1)
            raise ValueError(
                f"{lower} ({low[place]:g}) is above {upper} ({high[place]:g}) in {where}"
            )
    first, last = data.storage_curve.x[[0, -1]].tolist()
    for key in ("level_min", "level_max", "level_start"):
        for level in getattr(data, key).aminmax():
            # A curve converted from feet misses its limit by a rounding error.
            if not first - 1e-3 <= level <= last + 1e-3:
                raise ValueError(
                    f"storage_curve must cover {key} ({level:g} m), but its rows run from"
                    f" {first:g} to {last:g} m"
                )
    low, high, end = data.level_min[-1].max(), data.level_max[-1].min(), data.level_end
    if end is not None and not low <= end <= high:
        raise ValueError(
            f"level_end ({end:g}) must lie within the last period's level_min and level_max"
            f" ({low:g} to {high:g})"
        )
    if data.backwater is not None and plant.downstream is None:
        raise ValueError("backwater needs a downstream plant")


def doubts(case: Case) -> Iterator[str]:
    natural = physics.route(case.river, [plant.data.loss * 0 for plant in case.river])
    for plant, flow in zip(case.river, natural, strict=True):
        for doubt in (*_unit_doubts(plant.data, flow), *_level_doubts(plant.data)):
            yield f"plant {plant.name!r}: {doubt}"
    if min(case.calendar.days) <= 1 and any(plant.upstream for plant in case.river):
        yield "the step is a day, but the water's travel time between plants is ignored"


def _unit_doubts(data: PlantData, flow: Tensor) -> Iterator[str]:
    if not _USUAL_COEFFICIENTS[0] <= data.coefficient <= _USUAL_COEFFICIENTS[1]:
        yield (
            f"coefficient is {data.coefficient:g}; check its unit: in kW for 1 m³/s and 1 m it"
            " is usually 7 to 9, and never above 9.81"
        )
    if (data.inflow < 0).any():
        yield f"inflow is negative in places, down to {data.inflow.min():g} m³/s"
    mean_flow = float(flow.mean())
    if mean_flow <= 0:
        yield "on average no water reaches it; check inflow, loss and the downstream keys"
        return
    head = float(data.level_max.max() - data.tailwater_curve.held(flow).mean())
    if head <= 0:
        yield "tailwater_curve lies above level_max, so there is no head; check its columns"
        return
    curve = data.storage_curve
    surface = float((curve.y[-1] - curve.y[0]) / (curve.x[-1] - curve.x[0]))
    active = float(curve.extended(data.level_max).max() - curve.extended(data.level_min).min())
    days_held = active / (mean_flow * HM3_PER_M3S_DAY)
    usual_surface = _USUAL_SURFACES[0] <= surface <= _USUAL_SURFACES[1]
    if not usual_surface or (active > 0 and not 0.01 <= days_held <= 3650):
        yield (
            f"the reservoir would cover {surface:.3g} km² and hold {days_held:.3g} days of inflow;"
            " check storage_unit and the unit of inflow"
        )
    mean_power = float(data.coefficient) * mean_flow * head / 1000
    for key, natural, unit, least, most in (
        ("power_max", mean_power, "MW", 0.05, 50),
        ("power_min", mean_power, "MW", 0, 10),
        ("turbine_max", mean_flow, "m³/s", 0.05, 50),
        ("outflow_min", mean_flow, "m³/s", 0, 10),
    ):
        limit = getattr(data, key)
        if limit is not None and not least * natural <= limit.max() <= most * natural:
            yield (
                f"{key} is {limit.max():g} {unit}, but the mean inflow gives about {natural:.3g}"
                f" {unit}; check the units"
            )


def _level_doubts(data: PlantData) -> Iterator[str]:
    start, lowest = data.level_start, data.level_min[-1].min()
    if not data.level_min[0].min() <= start <= data.level_max[0].max():
        yield f"level_start ({start:g} m) lies outside the first period's level limits"
    if (
        data.level_end is None
        and data.water_value is None
        and (data.level_min[-1] < data.level_max[-1]).any()
    ):
        yield (
            "there is no level_end or water_value, so the plan may empty the reservoir to"
            f" {lowest:g} m in the last period and leave nothing for later"
        )
