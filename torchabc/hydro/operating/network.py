"""The part of a rich rule that corrects each reservoir's release, seeing all of them at once."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchabc.hydro.model.case import Plant
from torchabc.hydro.operating import signals
from torchabc.hydro.operating.rule import SEASONS, Rule

_GAIN = 3.0  # it brings storages and wetnesses to a spread of about 1
_REACH = 0.5  # an output of 1 releases this share of the reservoir's mean inflow more


class Network:
    """A perceptron with tanh between its layers, for one rule in the scenarios of `river`.

    Its inputs are each reservoir's storage, the wetness of each one's catchment and of the river,
    and the price. In place of a bias, each layer has one for every season, in its last columns.
    """

    def __init__(
        self, river: list[Plant], rule: Rule, matrices: Sequence[Tensor], first: int = 0
    ) -> None:
        self._places, seasons = rule.reservoirs, min(rule.periods, SEASONS)
        catchments = [
            signals.Catchment(river, rule, signals.draining_to(river, place), first)
            for place in self._places
        ]
        flows = [*(each.wetness for each in catchments), signals.wetness(river, rule, first)]
        self._known = torch.cat([_GAIN * torch.cat(flows, 2), signals.price_signal(river, rule)], 2)
        self._scales = self._known.new_tensor([_REACH * each.mean_flow for each in catchments])
        self._layers = [
            (m[:, :-seasons].T, signals.through(m[:, -seasons:].T[:, None], rule.periods)[first:])
            for m in matrices
        ]

    def corrections(self, period: int, storages: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """In m³/s, from storages that are shares of the active ones."""
        known = self._known[period]
        shares = (_GAIN * (storages[place] - 0.5).expand(len(known), 1) for place in self._places)
        x = torch.cat([*shares, known], 1)
        for number, (matrix, biases) in enumerate(self._layers):
            x = (x.tanh() if number else x) @ matrix + biases[period]
        return dict(zip(self._places, (x * self._scales).split(1, 1), strict=True))
