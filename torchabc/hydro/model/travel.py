"""The time that water takes from one plant to the next."""

import bisect
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ENTRIES = 2_000_000


class Travel(NamedTuple):
    """What arrives in a period is a mean of some outflows. Both tables are [terms, periods]."""

    source: Tensor  # the outflow's period from 1, or 0 for that before the first
    share: Tensor
    water_value: Tensor | None  # of the next plant, for the water that is still on its way
    hours: Tensor


def travel_of(hours: float, days: Sequence[float], water_value: Tensor | None) -> Travel:
    # As fractions, so that eleven hours are exactly eleven periods of 1/24 day.
    delay = Fraction(hours).limit_denominator(10**6) / 24
    lengths = (Fraction(length).limit_denominator(10**6) for length in days)
    edges = [-delay, *accumulate(lengths, initial=Fraction(0))]
    terms = []
    for start, end in pairwise(edges[1:]):
        first, last = start - delay, end - delay
        sources = range(bisect.bisect_right(edges, first) - 1, bisect.bisect_left(edges, last))
        overlaps = ((n, min(last, edges[n + 1]) - max(first, edges[n])) for n in sources)
        terms.append([(n, float(overlap / (end - start))) for n, overlap in overlaps])
    most = max(map(len, terms))
    if most * len(days) > _MOST_ENTRIES:
        raise ValueError("travel_hours cannot be used with periods whose lengths differ so much")
    padded = [each + [(0, 0.0)] * (most - len(each)) for each in terms]
    source, share = torch.tensor(padded, dtype=torch.float64, device="cpu").permute(2, 1, 0)
    return Travel(
        source.long().contiguous(), share.contiguous(), water_value, share.new_tensor(hours)
    )
