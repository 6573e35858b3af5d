"""The steps of a `VectorVariant`. They have static shapes, and read no tensor on the host."""

from typing import Any

import torch
from torch import Tensor

from torchabc.colony.hive import SCOUT_STRATEGY, Hive, best_of, changed
from torchabc.colony.ranking import Scores, beats, best_index, comparable
from torchabc.colony.swarm import Surroundings, Swarm
from torchabc.colony.vector_variant import EMPLOYED, Outcome, Proposal, VectorVariant


def propose(
    variant: VectorVariant, swarm: Swarm, hive: Hive, memory: Any, around: Surroundings
) -> Proposal:
    """The step's points with all D variables, inside the box, and a strategy for each."""
    given = variant.propose(swarm, memory)
    points, strategy, notes = given if isinstance(given, Proposal) else (given, 0, ())
    if not isinstance(points, Tensor) or points.shape != swarm.x.shape:
        raise ValueError(f"algorithm {variant}: propose must return a tensor [runs, sources, D]")
    points = around.movable.confine(points.to(hive.x.dtype))
    strategy = torch.zeros_like(hive.failures) + strategy
    if variant.scouts and variant.phases[swarm.step] == EMPLOYED:
        scouted = variant.abandon(swarm, memory)
        fresh = around.movable.spread(swarm.uniform(swarm.sources, swarm.dim))
        points = torch.where(scouted.unsqueeze(2), fresh, points)
        strategy = strategy.masked_fill(scouted, SCOUT_STRATEGY)
    if around.space.free is not None:
        points = hive.x.index_copy(2, around.space.free, points)
    return Proposal(points.contiguous(), strategy, notes)


def settle(
    variant: VectorVariant,
    swarm: Swarm,
    hive: Hive,
    memory: Any,
    proposal: Proposal,
    raw: Scores,
    ties: bool,
) -> tuple[Hive, Any]:
    """The hive and the memory after a whole step."""
    points, strategy, notes = proposal
    assert isinstance(strategy, Tensor)
    scores, employed = comparable(raw), variant.phases[swarm.step] == EMPLOYED
    improved = beats(scores, hive.scores if employed else hive.best.scores)
    outcome = Outcome(swarm.free_part(points), scores, improved, strategy, notes)
    memory = variant.learn(swarm, memory, outcome)
    ones = torch.ones_like(strategy, dtype=hive.tally.dtype)
    tally = hive.tally.scatter_add(1, torch.add(improved, strategy, alpha=2), ones)
    hive = changed(hive, tally=tally, best=best_of(hive.best, points, scores, best_index(scores)))
    if not employed:
        return hive, memory
    scouted = strategy == SCOUT_STRATEGY
    replaced = scouted | (beats(scores, hive.scores, or_ties=True) if ties else improved)
    kept, failed = scores.where(replaced, hive.scores), ~(improved | scouted)
    hive = changed(
        hive,
        x=torch.where(replaced.unsqueeze(2), points, hive.x),
        scores=kept,
        failures=(hive.failures + 1) * failed,
        total_failures=(hive.total_failures + failed) * ~scouted,
        last_strategy=strategy,
        leader=best_index(kept),
    )
    return hive, memory
