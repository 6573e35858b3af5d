"""Scheduling a cascade of hydropower plants."""

from typing import TYPE_CHECKING

from torchabc.lazy import lazy_names

if TYPE_CHECKING:
    from torchabc.hydro.case import Case
    from torchabc.hydro.operating.front import operate
    from torchabc.hydro.operating.today import release
    from torchabc.hydro.planning.front import plan
    from torchabc.hydro.reading.case_file import load_case
    from torchabc.hydro.schedule import Schedule
    from torchabc.hydro.simulation import simulate
    from torchabc.hydro.solving import Plan, optimize

__all__ = [
    "Case",
    "Plan",
    "Schedule",
    "load_case",
    "operate",
    "optimize",
    "plan",
    "release",
    "simulate",
]

# Loaded on first use, so that the model can run without the libraries that read files.
_HOMES = {
    "Case": "case",
    "Plan": "solving",
    "Schedule": "schedule",
    "load_case": "reading.case_file",
    "optimize": "solving",
    "operate": "operating.front",
    "release": "operating.today",
    "plan": "planning.front",
    "simulate": "simulation",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:
    __getattr__ = lazy_names(__name__, _HOMES)
