"""Users' own variants with memory."""

from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch
from support import BOX, Spy, assert_same, drive_colony, record_like_cuda, sphere

import torchabc
from torchabc import benchmarks
from torchabc.colony import replay


class Trail(NamedTuple):
    last: torch.Tensor
    before: torch.Tensor


@dataclass(frozen=True)
class Momentum(torchabc.VectorVariant):
    """Its memory holds the engine's own tensors, and shifts them along."""

    phases = ("employed", "onlooker")

    def start(self, swarm):
        return Trail(swarm.x, swarm.x)

    def propose(self, swarm, trail):
        pull = swarm.uniform(swarm.sources, swarm.dim) * (swarm.best - swarm.x)
        return swarm.x + 1.5 * pull + 0.3 * (trail.last - trail.before)

    def learn(self, swarm, trail, outcome):
        return Trail(swarm.x, trail.last) if swarm.step else trail


OPTIONS = {"algorithm": Momentum(), "runs": 2, "seed": 0, "sources": 6, "max_evals": 200}


def test_the_memory_goes_through_ask_and_tell_and_checkpoints(compile):
    colony = torchabc.Colony(BOX, compile=compile, **OPTIONS)
    while not colony.done:
        colony.ask()
        colony.save("saved")
        colony = drive_colony(torchabc.Colony.load("saved", algorithm=Momentum()), sphere, steps=1)
    assert_same(colony.result(), torchabc.minimize(sphere, BOX, **OPTIONS))


def test_the_memory_is_replayed(monkeypatch):
    stepped = torchabc.minimize(benchmarks.get("sphere", 3), **OPTIONS)
    monkeypatch.setitem(replay.RECORDERS, "cpu", record_like_cuda)
    record_like_cuda.replays = 0
    assert_same(torchabc.minimize(benchmarks.get("sphere", 3), **OPTIONS), stepped)
    assert record_like_cuda.replays > 10


@pytest.mark.parametrize("ties", [False, True])
def test_sources_are_selected_greedily_and_scouted_past_the_limit(ties):
    seen = []

    class Halving(torchabc.VectorVariant):
        def propose(self, swarm, memory):
            seen.append(swarm.x[0, :, 0].tolist())
            return swarm.x / 2

    def function(x):
        return x[..., 0].clamp_min(2)

    options = {"sources": 2, "x0": [[8], [2]], "limit": 1, "accept_ties": ties, "max_evals": 10}
    torchabc.minimize(function, [(0, 9)], algorithm=Halving(), seed=0, **options)
    assert seen[1:4] == ([[8, 2], [4, 1], [2, 0.5]] if ties else [[8, 2], [4, 2], [2, 2]])
    assert seen[4][0] == (1 if ties else 2)
    assert seen[4][1] not in (2, 0.25), "after two failures, a scout has drawn it anew"


def test_fixed_variables_are_hidden_and_wild_points_are_confined():
    class Wild(torchabc.VectorVariant):
        def propose(self, swarm, memory):
            assert swarm.dim == len(swarm.low) == 2
            return swarm.x / swarm.integer(2, swarm.sources, 2) * 0.7

    spy, box = Spy(), [(-3, 3), (7, 7), (0, 5)]
    torchabc.minimize(spy, box, algorithm=Wild(), integrality=[0, 0, 1], max_evals=500)
    low, high = torch.tensor(box).T
    assert ((spy.points >= low) & (spy.points <= high)).all()
    assert spy.points[..., 2].frac().eq(0).all()


@pytest.mark.parametrize(
    ("hooks", "cause"),
    [
        ({"propose": lambda self, swarm, memory: swarm.best}, "propose must return a tensor"),
        ({"start": lambda self, swarm: {"a": swarm.x}}, "memory must be a tensor"),
        ({"start": lambda self, swarm: torch.zeros(5)}, "memory must be a tensor"),
        ({"learn": lambda self, swarm, memory, outcome: swarm.x}, "learn must keep the shapes"),
        ({"gauges": ("size",)}, "read must give a tensor for each"),
        ({"phases": ("scout",)}, "phases must be"),
    ],
)
def test_a_faulty_variant_is_refused_before_any_work(hooks, cause):
    hooks = {"propose": lambda self, swarm, memory: swarm.x} | hooks
    spy, faulty = Spy(), type("Faulty", (torchabc.VectorVariant,), hooks)
    with pytest.raises(ValueError, match=f"algorithm faulty: .*{cause}"):
        torchabc.minimize(spy, BOX, algorithm=faulty())
    assert not spy.calls
