"""Where the onlookers go (eqs. 3 and 4)."""

import torch
from torch import Tensor

from torchabc.colony.ranking import Scores

# Beyond these, the weights would overflow.
LARGEST_VALUE, LARGEST_VIOLATION = 1e300, 1e150


def fitness(scores: Scores) -> Tensor:
    """Eq. 3. An infeasible source gets less than any feasible one, falling with its violation."""
    value = scores.value.double().clamp(-LARGEST_VALUE, LARGEST_VALUE)
    size = value.abs() + 1.0
    fit = torch.where(value >= 0.0, size.reciprocal(), size)
    if scores.violation is None:
        return fit
    feasible = scores.violation == 0
    least = torch.where(feasible, fit, LARGEST_VALUE).amin(1, keepdim=True)
    return torch.where(
        feasible, fit, least / (2 + 2 * scores.violation.double().clamp_max(LARGEST_VIOLATION))
    )


def resolution_for(sources: int) -> float:
    """The weight of the fittest source, with which the sum of all is still an exact double."""
    return 2.0 ** (52 - sources.bit_length())


def _cumulative_shares(scores: Scores) -> Tensor:
    """Eq. 4, added up to exactly 1. Whole weights make the running sum exact on any device."""
    fit = fitness(scores)
    weights = (fit / fit.amax(1, keepdim=True) * resolution_for(fit.shape[1])).long()
    running = weights.cumsum(1).double()
    return running / running[:, -1:]


def place_evenly(scores: Scores, offset: Tensor) -> Tensor:
    """Systematic sampling: as many even steps as sources, from one `offset` [runs, 1]."""
    shares = _cumulative_shares(scores)
    runs, sources = shares.shape
    # Source i's onlookers end at ends[i], so onlooker m's source is the count of ends up to m.
    ends = (shares * float(sources) + offset).long().clamp_max(sources)
    marks = shares.new_zeros(runs, sources + 1).scatter_add_(1, ends, torch.ones_like(shares))
    return marks[:, :sources].long().cumsum(1)


def place_by_roulette(scores: Scores, spins: Tensor) -> Tensor:
    """An independent draw for each of `spins` [runs, onlookers]."""
    return torch.searchsorted(_cumulative_shares(scores), spins, right=True)
