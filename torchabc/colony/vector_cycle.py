"""The cycle of a `VectorVariant`."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchabc.colony import vector_steps
from torchabc.colony.compiling import Compiler
from torchabc.colony.cycle import Cycle, Later, Trial
from torchabc.colony.hive import Hive, best_of, changed, new_hive
from torchabc.colony.nesting import leaves, outline, rebuild
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores, best_index, comparable
from torchabc.colony.space import Space
from torchabc.colony.state import Population, State
from torchabc.colony.streams import Stream, word_pairs
from torchabc.colony.swarm import Surroundings, Swarm
from torchabc.colony.variant import Needs
from torchabc.colony.vector_variant import EMPLOYED, ONLOOKER, Proposal, VectorVariant


class VectorCycle(Cycle):
    def __init__(
        self,
        options: SearchOptions,
        compiler: Compiler,
        generate: Callable[[Tensor, Tensor], Tensor] = word_pairs,
    ) -> None:
        super().__init__(options, compiler)
        generate = compiler(generate)
        assert isinstance(options.variant, VectorVariant)
        self._variant, self._around = options.variant, Surroundings.of(options.space, options.limit)
        self._streams = [
            Stream(options.seeds, f"swarm {n}", 1, words, options.device, generate=generate)
            if words
            else None
            for n, words in enumerate(options.needs.words)
        ]
        self._no_words = options.space.low.new_empty(options.runs, 0, dtype=torch.int32)
        self._cycles = options.space.low.new_full(
            (), options.position(options.max_evals).cycle, dtype=torch.float64
        )
        each_step = range(options.cycle_steps)
        self._propose = [compiler(functools.partial(self._proposal, step=s)) for s in each_step]
        self._settle = [compiler(functools.partial(self._settled, step=s)) for s in each_step]

    def begin(self, population: Population, objective: Objective | None) -> Population:
        memory = self._variant.start(self._swarm(population.hive, *self._drawn(0, 0), step=0))
        # A checkpoint is read into these tensors, so none may be a view of another.
        copies = (t.clone(memory_format=torch.contiguous_format) for t in leaves([memory]))
        return population._replace(memory=rebuild(outline(memory), copies))

    def propose(self, state: State, later: Later) -> Proposal:
        assert state.population is not None
        cycle, step = self._position(state, later)
        with self._unrecorded():
            drawn = self._drawn(1 + 2 * step, cycle)
            proposal: Proposal = self._propose[step](state.hive, state.population.memory, *drawn)
        return proposal

    def points(self, state: State, candidates: Proposal) -> Tensor:
        points = candidates.points[:, : self._options.bees_after(state.evals)]
        return points.clone(memory_format=torch.contiguous_format)

    def settle(
        self, state: State, trial: Trial, scores: Scores, objective: Objective | None, later: Later
    ) -> Population:
        population, hive, proposal = state.population, state.hive, trial.candidates
        assert population is not None
        cycle, step = self._position(state, later)
        with self._unrecorded():
            if scores.value.shape[1] < self._options.bees:  # the budget has cut this step short
                scores = comparable(scores)
                best = best_of(hive.best, proposal.points, scores, best_index(scores))
                return population._replace(hive=changed(hive, best=best))
            drawn = self._drawn(2 + 2 * step, cycle)
            hive, memory = self._settle[step](hive, population.memory, proposal, scores, *drawn)
        return population._replace(hive=hive, memory=memory)

    def _position(self, state: State, later: Later) -> tuple[Later, int]:
        position = self._options.position(state.evals)
        return position.cycle + later, position.step % self._options.cycle_steps

    def _drawn(self, hook: int, cycle: Later) -> tuple[Tensor, Tensor]:
        """A hook's random words, and the cycles that are left."""
        stream = self._streams[hook]
        return self._no_words if stream is None else stream.at(cycle)[0], self._cycles - cycle

    def _swarm(self, hive: Hive, words: Tensor, left: Tensor, step: int) -> Swarm:
        return Swarm(hive, self._around, words, left, step, self._options.needs.draws)

    def _proposal(
        self, hive: Hive, memory: Any, words: Tensor, left: Tensor, *, step: int
    ) -> Proposal:
        swarm = self._swarm(hive, words, left, step)
        return vector_steps.propose(self._variant, swarm, hive, memory, self._around)

    def _settled(
        self,
        hive: Hive,
        memory: Any,
        proposal: Proposal,
        scores: Scores,
        words: Tensor,
        left: Tensor,
        *,
        step: int,
    ) -> tuple[Hive, Any]:
        swarm, ties = self._swarm(hive, words, left, step), self._options.accept_ties
        return vector_steps.settle(self._variant, swarm, hive, memory, proposal, scores, ties)


def measure_vector_needs(variant: VectorVariant, needs: Needs, space: Space, sources: int) -> Needs:
    """Try a cycle on a toy colony, to learn what it draws and to check what it remembers."""
    phases, runs = tuple(variant.phases), 2
    if not phases or not set(phases) <= {EMPLOYED, ONLOOKER}:
        raise ValueError(f'algorithm {variant}: phases must be "{EMPLOYED}" or "{ONLOOKER}"')
    around = Surroundings.of(space, 0)
    x = space.low.repeat(runs, sources, 1)
    hive, swarms = new_hive(x, Scores(x.new_zeros(runs, sources))), list[Swarm]()

    def swarm(step: int) -> Swarm:
        swarms.append(Swarm(hive, around, None, x.new_ones(()).double(), step, needs.draws))
        return swarms[-1]

    memory = variant.start(swarm(0))
    first = _described(variant, memory, runs)
    for step in range(len(phases)):
        proposal = vector_steps.propose(variant, swarm(step), hive, memory, around)
        _, memory = vector_steps.settle(
            variant, swarm(step), hive, memory, proposal, hive.scores, ties=False
        )
        if _described(variant, memory, runs) != first:
            raise ValueError(
                f"algorithm {variant}: learn must keep the shapes and dtypes of start's memory"
            )
    if len(variant.read(memory)) != len(variant.gauges):
        raise ValueError(f"algorithm {variant}: read must give a tensor for each of its gauges")
    size = sum(tensor.nbytes for tensor in leaves([memory])) // runs
    words = tuple(each.words_drawn for each in swarms)
    return needs._replace(phases=len(phases), words=words, memory_bytes=size)


def _described(variant: VectorVariant, memory: Any, runs: int) -> Any:
    tensors = leaves([memory])
    if not all(isinstance(each, Tensor) and each.shape[:1] == (runs,) for each in tensors):
        raise ValueError(
            f"algorithm {variant}: the memory must be a tensor [runs, ...], or a tuple of such"
        )
    return outline(memory), [(tensor.shape, tensor.dtype) for tensor in tensors]
