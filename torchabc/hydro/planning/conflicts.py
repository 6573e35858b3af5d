"""For a scenario without a feasible plan: the limits that conflict, and how far each must give."""

from typing import NamedTuple

from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import LIMITS
from torchabc.hydro.planning.linear_model import Limit
from torchabc.hydro.planning.polishing import SETTLING, Crew, Polisher, radii
from torchabc.hydro.planning.valuation import valuation

_MOST_TRIED = 8
_CAPACITIES = "turbine_max", "power_max"  # they are built, and cannot give
_NEGLIGIBLE = 1e-6


class Easing(NamedTuple):
    amount: float  # the most in any period
    periods: list[int]


class Conflict(NamedTuple):
    """One of the limits that cannot all be met. Periods count from 1.

    Each easing is that of a schedule which the true model has found to keep all other limits.
    """

    plant: str
    limit: str
    unit: str
    periods: list[int]  # in which it takes part
    alone: Easing | None  # None if no easing of this limit alone was found to be enough
    together: Easing | None  # its part in one easing of several limits


def find_conflicts(case: Case, scenario: int, levels: Tensor, crew: Crew) -> list[Conflict]:
    """From the least violating end levels [plants, periods]."""
    levels, polisher = levels[None], Polisher(case, [scenario], crew)
    excesses, slopes = polisher.simulate(levels).excesses, valuation(polisher, levels, False).limits
    missed = {key: excess[:, 0, 0] > physics.TOLERANCE for key, excess in excesses.items()}
    involved = {key: missed[key] | (slope[0].abs() > _NEGLIGIBLE) for key, slope in slopes.items()}
    broken = [key for key, periods in missed.items() if periods.any()]
    others = [key for key, periods in involved.items() if periods.any() and key not in broken]
    limits = broken + sorted(others, key=lambda key: -float(slopes[key].abs().sum()))

    def eased(keys: list[Limit]) -> dict[Limit, Easing]:
        own = Polisher(case, [scenario], crew, keys)
        found = own.simulate(own.polish(levels, radii(1, 1e-8, 30) + SETTLING).best)
        if found.violation_without(keys).item() > 0:
            return {}
        amounts = {key: found.excesses[key][:, 0, 0] for key in keys}
        return {
            key: Easing(float(amount.max()), _numbers(amount > physics.TOLERANCE))
            for key, amount in amounts.items()
            if amount.max() > physics.TOLERANCE
        }

    alone: dict[Limit, Easing] = {}
    for key in [key for key in limits if key[1] not in _CAPACITIES][:_MOST_TRIED]:
        alone |= eased([key])
    together = eased(broken) if len(broken) > 1 else {}
    return [
        Conflict(
            *key, LIMITS[key[1]][1], _numbers(involved[key]), alone.get(key), together.get(key)
        )
        for key in limits
    ]


def _numbers(periods: Tensor) -> list[int]:
    return (periods.nonzero().flatten() + 1).tolist()
