"""What a rule knows of a period besides the storages, scaled by the training scenarios."""

import math
import statistics
from collections.abc import Iterable

import torch
from torch import Tensor

from torchabc.hydro.model.case import Plant
from torchabc.hydro.operating.rule import Rule

_TRICKLE = 0.05  # of the mean inflow; it keeps ratios tame where the river runs dry


class Catchment:
    """The local inflows of some plants together. The series start at the rule's period `first`."""

    def __init__(self, river: list[Plant], rule: Rule, places: Iterable[int], first: int) -> None:
        places = sorted(places)
        own = (rule.plants[place].mean_inflow for place in places)
        means = list(map(math.fsum, zip(*own, strict=True)))
        self.mean_flow = statistics.fmean(map(abs, means)) or 1.0
        trickle = _TRICKLE * self.mean_flow
        inflow, *others = (river[place].data.inflow for place in places)
        usual = inflow.new_tensor(means[first:]).view(-1, 1, 1)
        self.wetness = ((sum(others, inflow).relu() + trickle) / (usual.relu() + trickle)).log()


def wetness(river: list[Plant], rule: Rule, first: int = 0) -> Tensor:
    """The logarithm of the whole river's inflow over its mean for that period."""
    return Catchment(river, rule, range(len(river)), first).wetness


def price_signal(river: list[Plant], rule: Rule) -> Tensor:
    """How many deviations the price is above its mean."""
    if (price := river[0].data.price) is None or rule.mean_price is None:
        return torch.zeros_like(river[0].data.days)
    return (price - statistics.fmean(rule.mean_price)) / rule.price_deviation


def draining_to(river: list[Plant], place: int) -> list[int]:
    above = (draining_to(river, upstream) for upstream in river[place].upstream)
    return [place, *(each for places in above for each in places)]


def through(knots: Tensor, periods: int) -> Tensor:
    """Straight lines through knots [count, 1, n], evenly spaced over the periods."""
    count = len(knots)
    if count in (1, periods):
        return knots.expand(periods, -1, -1)
    place = torch.arange(periods, device=knots.device) * (count - 1)
    left = (place // (periods - 1)).clamp_max(count - 2)
    share = (place.double() / (periods - 1) - left).view(-1, 1, 1)
    return knots.index_select(0, left) * (1 - share) + knots.index_select(0, left + 1) * share
