"""Scheduling a cascade of hydropower plants."""

from torchabc.hydro.case import Case
from torchabc.hydro.reading.case_file import load_case
from torchabc.hydro.schedule import Schedule
from torchabc.hydro.simulation import simulate
from torchabc.hydro.solving import Plan, optimize

__all__ = ["Case", "Plan", "Schedule", "load_case", "optimize", "simulate"]
