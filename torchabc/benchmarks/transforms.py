"""Shifts and rotations, fixed by the function's name and D."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.streams import Stream

_CPU = torch.device("cpu")


def shifted_optimum(name: str, dim: int, low: float, high: float) -> Tensor:
    """A point in the central 80% of the box."""
    (unit,) = Stream([dim], f"shift {name}", 1, dim, _CPU, most_steps=1).at(0)
    return low + (0.1 + 0.8 * unit[0]) * (high - low)


class Layer(NamedTuple):
    """Turns disjoint pairs of coordinates, each by its own angle; all [D]."""

    partner: Tensor
    cosine: Tensor
    sine: Tensor

    def to(self, device: torch.device, dtype: torch.dtype) -> "Layer":
        return Layer(self.partner.to(device), *(part.to(device, dtype) for part in self[1:]))


def random_rotation(name: str, dim: int) -> tuple[Layer, ...]:
    """A dense rotation, as layers of plane rotations between random pairs.

    A matrix product would give a row other bits in another batch, and costs D² against D log D.
    """
    stream = Stream([dim], f"rotation {name}", 3, dim, _CPU)
    pairs, layers = dim // 2, []
    for number in range(2 * dim.bit_length() + 2):
        order, across, up = (draw[0] for draw in stream.at(number))
        first, second = order.argsort(stable=True)[: 2 * pairs].view(2, pairs)
        across, up = across[:pairs] - 0.5, up[:pairs] - 0.5
        length = (across * across + up * up).sqrt()
        layer = Layer(
            torch.arange(dim, device=_CPU), torch.ones_like(order), torch.zeros_like(order)
        )
        layer.partner[first], layer.partner[second] = second, first
        layer.cosine[first] = layer.cosine[second] = across / length
        layer.sine[first], layer.sine[second] = -up / length, up / length
        layers.append(layer)
    return tuple(layers)


def turn(x: Tensor, layer: Layer) -> Tensor:
    return layer.cosine * x + layer.sine * x.gather(-1, layer.partner.expand_as(x))
