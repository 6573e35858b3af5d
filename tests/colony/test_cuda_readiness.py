"""What can be shown about CUDA without a GPU."""

import dataclasses

import pytest
import torch
from cascades import case_text, random_plants
from support import BOX, assert_same, case_from, sphere
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchabc
from torchabc import benchmarks
from torchabc.colony import replay
from torchabc.colony.engine import Engine
from torchabc.hydro.formulations import Scheduling
from torchabc.optimize.arguments import make_settings
from torchabc.optimize.functions import make_objectives

PROBLEMS = {
    **{name: lambda runs, name=name: benchmarks.get(name, 5) for name in benchmarks.NAMES},
    "rotated": lambda runs: benchmarks.get("quartic", 5, shift=True, rotate=True),
    "corridor": lambda runs: Scheduling(short_cascade(), "corridor", [0] * runs),
    "paper": lambda runs: Scheduling(short_cascade(), "paper", [0] * runs),
}


def short_cascade():
    """Two rivers that join above a run-of-river plant, with every kind of limit."""
    plants = random_plants(0, 3, 2)
    plants[0] |= {"downstream": "P2", "drawdown_max": 1, "rise_max": 1, "outflow_max": 9e3}
    plants[1] |= {"downstream": "P2", "power_max_curve": [[0, 0], [99, 500]]}
    plants.append(plants[2] | {"name": "P3", "level_min": 1701, "level_max": 1701})
    plants[3] |= {"level_start": 1701, "level_end": 1701}
    plants[2] |= {"downstream": "P3", "backwater": "BACKWATER"}
    text = case_text(plants, 2).replace("'BACKWATER'", "{ reference_level = 1700, factor = 1 }")
    return case_from("price = 40\n" + text)


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class Tape(TorchDispatchMode):
    """Records tensor operations, and the former contents of whatever they overwrite."""

    def __init__(self):
        super().__init__()
        self.operations, self.overwritten = [], []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("item", "is_nonzero", "_local_scalar_dense"):
            raise RuntimeError("a host round trip")
        if operation._schema.is_mutable:
            self.overwritten.append((args[0], args[0].clone()))
        result = operation(*args, **(kwargs or {}))
        self.operations.append((operation, args, kwargs or {}, result))
        return result


def record_like_cuda(work, device):
    """As a CUDA graph: recording changes nothing, and a replay uses the very same memory."""
    tape = Tape()
    try:
        with tape:
            work()
    finally:
        with torch.inference_mode():  # the engine makes some of its tensors in this mode
            for tensor, contents in reversed(tape.overwritten):
                tensor.copy_(contents)

    @torch.inference_mode()
    def play():
        record_like_cuda.replays += 1
        for operation, args, kwargs, result in tape.operations:
            fresh = operation(*args, **kwargs)
            for home, value in zip(tensors(result), tensors(fresh), strict=True):
                if home.data_ptr() != value.data_ptr():
                    home.copy_(value)

    return play


def cycles_off_the_cpu(problem, runs, **options):
    """The operations of two cycles on `meta`, where reading a value on the host is an error."""
    fun = PROBLEMS[problem](runs)
    settings = make_settings(fun, runs=runs, seed=0, device="meta", target=-1, **options)
    engine = Engine(settings, *make_objectives(fun, None, True, settings))
    while engine.evals < engine.opening_evals + engine.cycle_evals:
        engine.step()
    cycles = []
    for _ in range(2):
        for stream in engine.streams:
            stream.stop_buffering()
        with Tape() as tape:
            for _ in range(engine.cycle_evals // engine.bees):
                engine.step()
        cycles.append(tape.operations)
    return cycles


def check_cycle(problem, **options):
    first, second = cycles_off_the_cpu(problem, 2, **options)
    assert len(first) > 50
    assert {tensor.device.type for tensor in tensors([step[1:] for step in first])} == {"meta"}
    shapes = [
        [(op, [t.shape for t in tensors(out)]) for op, _, _, out in c] for c in (first, second)
    ]
    assert shapes[0] == shapes[1]
    assert len(cycles_off_the_cpu(problem, 40, **options)[0]) == len(first)


def test_a_cycle_of_each_variant_stays_on_its_device_with_static_shapes(search):
    check_cycle("sphere", **search | {"sources": 3})


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_cycle_of_each_problem_stays_on_its_device_with_static_shapes(problem):
    check_cycle(problem, sources=4)


def check_replay(monkeypatch, problem, **options):
    options = {"runs": 3, "seed": 1, "max_evals": 205, "sources": 6, "limit": 2, **options}
    stepped = torchabc.minimize(PROBLEMS[problem](3), **options)
    monkeypatch.setitem(replay.RECORDERS, "cpu", record_like_cuda)
    record_like_cuda.replays = 0
    assert_same(torchabc.minimize(PROBLEMS[problem](3), **options), stepped)
    assert record_like_cuda.replays >= 10


def test_a_recorded_cycle_of_each_variant_replays_to_the_same_bits(monkeypatch, search):
    check_replay(monkeypatch, "quartic", **search)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_recorded_cycle_of_each_problem_replays_to_the_same_bits(monkeypatch, problem):
    check_replay(monkeypatch, problem)


def test_replays_count_the_evaluations_of_runs_that_reach_their_target(monkeypatch):
    check_replay(monkeypatch, "sphere", target=30, limit=50, max_evals=300)


def test_a_users_function_is_not_replayed_unasked(monkeypatch, caplog):
    monkeypatch.setitem(replay.RECORDERS, "cpu", record_like_cuda)
    record_like_cuda.replays = 0
    torchabc.minimize(sphere, BOX, max_evals=2000)
    assert record_like_cuda.replays == 0
    assert "No CUDA graph" in caplog.text


def test_a_cycle_that_cannot_be_recorded_is_stepped_with_a_notice(monkeypatch, caplog):
    @dataclasses.dataclass(frozen=True)
    class Peeking(torchabc.ABC):
        def move(self, bees):
            return super().move(bees) + 0 * bees.best[0].item()

    options = {"algorithm": Peeking(), "seed": 0, "max_evals": 2000}
    stepped = torchabc.minimize(benchmarks.get("sphere", 3), **options)
    monkeypatch.setitem(replay.RECORDERS, "cpu", record_like_cuda)
    assert_same(torchabc.minimize(benchmarks.get("sphere", 3), **options), stepped)
    assert "could not be recorded (a host round trip)" in caplog.text
