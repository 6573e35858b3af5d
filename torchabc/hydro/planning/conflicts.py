"""For a scenario without a feasible plan: the limits that conflict, and how far each must give."""

from torch import Tensor

from torchabc.hydro.model import physics
from torchabc.hydro.model.case import Case
from torchabc.hydro.model.limits import CAPACITY, LIMITS, Conflict, Easing, Key
from torchabc.hydro.planning.polishing import SETTLING, Polisher, radii
from torchabc.hydro.planning.valuation import valuation
from torchabc.study.runner import Stage

_MOST_TRIED = 8
_NEGLIGIBLE = 1e-6


def find_conflicts(case: Case, scenario: int, levels: Tensor, stage: Stage) -> list[Conflict]:
    """From the least violating end levels [plants, periods]."""
    levels, polisher = levels[None], Polisher(case, [scenario], stage)
    excesses, slopes = polisher.simulate(levels).excesses, valuation(polisher, levels, False).limits
    missed = {key: excess[:, 0, 0] > physics.TOLERANCE for key, excess in excesses.items()}
    involved = {key: missed[key] | (slope[0].abs() > _NEGLIGIBLE) for key, slope in slopes.items()}
    broken = [key for key, periods in missed.items() if periods.any()]
    others = [key for key, periods in involved.items() if periods.any() and key not in broken]
    limits = broken + sorted(others, key=lambda key: -float(slopes[key].abs().sum()))

    def eased(keys: list[Key]) -> dict[Key, Easing]:
        own = Polisher(case, [scenario], stage, keys)
        found = own.simulate(own.polish(levels, radii(1, 1e-8, 30) + SETTLING).best)
        if found.violation_without(keys).item() > 0:
            return {}
        amounts = {key: found.excesses[key][:, 0, 0] for key in keys}
        return {
            key: Easing(float(amount.max()), _numbers(amount > physics.TOLERANCE))
            for key, amount in amounts.items()
            if amount.max() > physics.TOLERANCE
        }

    alone: dict[Key, Easing] = {}
    # A capacity is built, and cannot give.
    for key in [key for key in limits if LIMITS[key[1]].role != CAPACITY][:_MOST_TRIED]:
        alone |= eased([key])
    together = eased(broken) if len(broken) > 1 else {}
    return [
        Conflict(
            *key, LIMITS[key[1]].unit, _numbers(involved[key]), alone.get(key), together.get(key)
        )
        for key in limits
    ]


def _numbers(periods: Tensor) -> list[int]:
    return (periods.nonzero().flatten() + 1).tolist()
