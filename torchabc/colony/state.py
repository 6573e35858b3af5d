"""Everything that changes during a search."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.history import History, new_history
from torchabc.colony.hive import Hive
from torchabc.colony.nesting import leaves, outline, rebuild
from torchabc.colony.options import SearchOptions


class Population(NamedTuple):
    """The tensors that one step hands to the next.

    Checkpoints, CUDA graphs and the fused loop walk through these fields by name, so whatever is
    added here is saved, replayed and copied without further code.
    """

    hive: Hive
    onlookers: Tensor  # [runs, sources], the source that each onlooker has drawn
    used: Tensor  # [runs, 1], each run's evaluations; counted only if there is a target
    terms: tuple[Tensor, ...]  # what the objective keeps of each source

    def copy(self) -> "Population":
        return rebuild(outline(self), (tensor.clone() for tensor in leaves(self)))


@dataclass
class State:
    """The random streams are addressed by step, so `evals` also says where they stand."""

    history: History
    evals: int = 0
    population: Population | None = None  # None until the first points have been scored
    # The fused loop's partial sums. They follow from the sources, so they are never saved.
    sums: tuple[Tensor, ...] | None = None
    changing: bool = False  # true while the state is half updated, and must not be saved

    @property
    def hive(self) -> Hive:
        if self.population is None:
            raise RuntimeError("there is no result before the first points have been evaluated")
        return self.population.hive


def new_state(options: SearchOptions, with_activity: bool = False) -> State:
    return State(new_history(options, with_activity))


def new_population(hive: Hive) -> Population:
    runs, sources = hive.failures.shape
    onlookers = torch.arange(sources, device=hive.x.device).repeat(runs, 1)
    return Population(hive, onlookers, torch.zeros_like(hive.leader), ())
