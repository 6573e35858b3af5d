"""What goes through `torch.compile`: the steps on a GPU, and functions that are not traced."""

import random

import numpy as np
import pytest
import torch
from support import BOX, assert_same, doubles, sphere

import torchabc
from torchabc import benchmarks
from torchabc.colony import compiling
from torchabc.colony.engine import Engine
from torchabc.hydro.model.curve import Curve
from torchabc.selfcheck.paths import CPU, EAGER, Path
from torchabc.selfcheck.problems import checks

missing = compiling.why_torch_cannot_compile(CPU)
needs_compiler = pytest.mark.skipif(missing is not None, reason=str(missing))
# The steps in which a check differs from the first one. Tracing a step takes a third of a second.
SAME_BUT_FOR = dict.fromkeys(["gabc", "mpgabc", "qabc", "abcvss", "msabc"], ("propose",))
SAME_BUT_FOR |= dict.fromkeys(
    benchmarks.NAMES, ("_score_changes", "_redraw_terms", "_keep_changes")
)


@pytest.mark.parametrize("check", checks(), ids=lambda check: check.name)
def test_each_step_for_a_gpu_is_traced_as_one_graph(check):
    graphs = []

    def compiler(function):
        subject = getattr(function, "func", function).__name__
        if check.name in SAME_BUT_FOR and subject not in SAME_BUT_FOR[check.name]:
            return function

        def backend(graph, inputs):
            graphs.append(graph)
            return graph

        return torch.compile(function, fullgraph=True, dynamic=False, backend=backend)

    traced = Path("traced", CPU, lambda *arguments: Engine(*arguments, compiler=compiler))
    arguments = {"runs": 2, "seed": 0, "sources": 5, "limit": 1, "max_evals": 57} | check.arguments
    with compiling._many_versions_allowed():
        found, expected = (path.run(check.make(2), **arguments) for path in (traced, EAGER))
    steps = 1 if check.name in SAME_BUT_FOR else 3 if check.name == "de" else 4  # DE has no scouts
    assert found.x.equal(expected.x) and len(graphs) >= steps


@needs_compiler
def test_a_compiled_curve_finds_its_segments(caplog):
    curve = Curve.through(doubles([0, 1, 3, 7]), doubles([0, 10, 12, 13]))
    found = compiling.TorchCompiled(Curve.extended)(curve, doubles([-1, 0.5, 2, 5, 11]))
    assert found.tolist() == [-10, 5, 11, 12.5, 14]
    assert "eagerly" not in caplog.text


@needs_compiler
def test_a_users_function_is_compiled_and_its_changes_are_noticed(caplog):
    pytest.importorskip("numba")
    offset = 1.0

    def bowl(x):
        return (x * x).sort().values.sum(-1) + (offset if torch.compiler.is_compiling() else 99)

    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, options = states(), {"bounds": [(-1, 1)] * 30, "max_evals": 20_025, "compile": True}
    options["algorithm"] = "msabc"
    batch = torchabc.minimize(bowl, runs=3, seed=0, **options)
    assert states() == before
    assert_same(torchabc.minimize(bowl, seeds=batch.seeds[1:2], **options), batch, slice(1, 2))
    offset = 5.0
    assert torchabc.minimize(bowl, runs=3, **options).fun.tolist() == pytest.approx([5] * 3, 1e-3)
    assert "eagerly" not in caplog.text


@needs_compiler
def test_a_function_that_cannot_be_compiled_runs_as_it_is_with_one_notice(monkeypatch, caplog):
    pytest.importorskip("numba")
    compile_plainly = torch.compile
    monkeypatch.setattr(
        torch, "compile", lambda f, **_: compile_plainly(f, backend=lambda *_: 1 / 0)
    )
    options = {"algorithm": "msabc", "seed": 0, "max_evals": 500}
    found = torchabc.minimize(lambda x: sphere(x.sort().values), BOX, compile=True, **options)
    assert_same(found, torchabc.minimize(lambda x: sphere(x.sort().values), BOX, **options))
    assert caplog.text.count("could not be compiled and runs eagerly") == 1


def test_steps_for_a_gpu_are_compiled_to_round_as_torch_does(monkeypatch):
    compile_plainly, asked = torch.compile, {}

    def noting(function, options, **more):
        asked.update(options)
        return compile_plainly(function, options=options, **more)  # it refuses unknown options

    monkeypatch.setattr(torch, "compile", noting)
    compiling.compile_for_gpu(sphere)
    assert asked["emulate_precision_casts"] and asked["eager_numerics.division_rounding"]


def test_triton_needs_a_c_compiler(monkeypatch):
    monkeypatch.setattr(compiling.importlib.util, "find_spec", lambda name: name)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (9, 0))
    monkeypatch.setenv("CC", "no-such-compiler")
    reason = compiling.why_torch_cannot_compile(torch.device("cuda"))
    assert reason == "no C compiler (no-such-compiler) was found"
