"""Helpers that need only torch, so that the engine's tests run on a bare GPU machine."""

from pathlib import Path

import torch

from torchabc.colony.bees import Bees
from torchabc.colony.hive import new_hive
from torchabc.colony.ranking import Scores

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parent.parent / "examples"
BOX = [(-5.0, 5.0)] * 3


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def sphere(x):
    return (x * x).sum(-1)


class Spy:
    """A function that keeps all that it saw and said."""

    def __init__(self, function=sphere):
        self.function, self.calls, self.answers = function, [], []

    def __call__(self, x):
        self.calls.append(x.clone())
        self.answers.append(self.function(x))
        return self.answers[-1]

    @property
    def points(self):
        return torch.cat(self.calls, dim=1)

    @property
    def values(self):
        return torch.cat(self.answers, dim=1)


def assert_same(result, other, rows=slice(None)):
    """`result` is these rows of `other`, to the bit."""
    pairs = [(getattr(result, n), getattr(other, n)) for n in ("x", "fun", "violation", "nfev")]
    for found, expected in [*pairs, (result.history.fun, other.history.fun)]:
        exactly = {"rtol": 0, "atol": 0, "equal_nan": True}
        torch.testing.assert_close(found.cpu(), expected[rows].cpu(), **exactly)


def drive_colony(colony, function, constraints=None, steps=10**9):
    while not colony.done and (steps := steps - 1) >= 0:
        x = colony.ask()
        colony.tell(function(x), constraints and constraints(x))
    return colony


def bees_at(source, x, values, draws, **state):
    """Bees of one run, all on coordinate 0. `draws` are numbers, or tensors [1, bees]."""
    hive = new_hive(doubles([x]).view(1, len(x), -1), Scores(doubles([values])))
    hive = hive._replace(**{name: torch.tensor([value]) for name, value in state.items()})
    source = torch.tensor([source])
    draws = (torch.as_tensor(draw, dtype=torch.float64).expand(source.shape) for draw in draws)
    return Bees(hive, source, torch.zeros_like(source), draws)
