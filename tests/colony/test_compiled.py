"""The compiled path. These tests share their kernels, so they stay in one file."""

import logging
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import assert_same, case_from, with_line

import torchabc
from torchabc import benchmarks, hydro
from torchabc.colony import compiling, kernels, streams

CPU = torch.device("cpu")
if reason := compiling.missing_compiler(CPU):
    pytest.skip(reason, allow_module_level=True)

THRESHOLDS = {
    "sphere": 1e-48,
    "schwefel222": 1e-25,
    "schwefel221": 3,
    "quartic": 0.03,
    "rosenbrock": 8,
    "rastrigin": 1e-13,
    "schwefel226": -12569.4,
    "ackley": 1e-13,
}


@pytest.fixture(autouse=True)
def without_falling_back(caplog):
    caplog.set_level(logging.INFO, "torchabc")
    yield
    assert not [r for r in caplog.get_records("call") if "torch.compile" in r.message]


def test_compiled_random_numbers_are_the_eager_ones():
    generate = compiling.Compiler(True).own(streams.uniform_pairs, simd=False)
    eager = streams.Stream([3, 4], "moves", 6, 50, CPU)
    compiled = streams.Stream([3, 4], "moves", 6, 50, CPU, generate=generate)
    assert torch.equal(torch.stack(compiled.at(999)), torch.stack(eager.at(999)))


@pytest.mark.parametrize("name", THRESHOLDS)
def test_msabc_reaches_the_papers_accuracy(name):
    problem = benchmarks.get(name)
    batch = torchabc.minimize(problem, runs=25, seed=0, compile=True)
    assert batch.fun.median() <= THRESHOLDS[name]
    if name != "quartic":
        near_zero = 1e-13 if name in ("rastrigin", "ackley") else 0
        torch.testing.assert_close(problem(batch.x), batch.fun, rtol=1e-12, atol=near_zero)
    alone = torchabc.minimize(problem, seeds=[batch.seeds[7]], compile=True)
    assert_same(alone, batch, slice(7, 8))


def test_each_compiled_variant_makes_the_eager_moves(algorithm):
    # A maximum has no rounding, so the two paths can be compared all the way.
    options = {"algorithm": algorithm, "runs": 5, "seed": 2, "max_evals": 3025, "limit": 9}
    problem = benchmarks.get("schwefel221")
    compiled = torchabc.minimize(problem, compile=True, **options)
    torch.testing.assert_close(compiled.x, torchabc.minimize(problem, **options).x)
    options |= {"runs": 1, "seed": None, "seeds": compiled.seeds[3:4]}
    assert_same(torchabc.minimize(problem, compile=True, **options), compiled, slice(3, 4))


def test_another_seed_budget_or_number_of_runs_compiles_nothing():
    problem = benchmarks.get("rastrigin")
    torchabc.minimize(problem, runs=3, seed=0, max_evals=500, compile=True)
    built = kernels.build_kernel.cache_info().misses
    for runs in (1, 50, 200):
        torchabc.minimize(problem, runs=runs, seed=runs, max_evals=777, limit=runs, compile=True)
    assert kernels.build_kernel.cache_info().misses == built


def test_a_second_process_reuses_the_cache():
    call = (
        "torchabc.minimize(torchabc.benchmarks.get('sphere'), seed=0, max_evals=500, compile=True)"
    )
    program = (
        "import os, torchabc; from torchabc.colony import kernels\n"
        f"kernels._compile = lambda signature: os._exit(7)\nprint({call}.fun.item())"
    )
    here = eval(call).fun.item()
    assert float(subprocess.check_output([sys.executable, "-c", program])) == here


def test_a_compiled_search_resumes_to_the_same_bits():
    problem, options = benchmarks.get("rastrigin"), {"runs": 3, "seed": 0, "max_evals": 9000}
    options["compile"] = True
    torchabc.minimize(problem, checkpoint="saved", callback=lambda r: r.nfev[0] > 4000, **options)
    resumed = torchabc.minimize(problem, checkpoint="saved", **options)
    assert_same(resumed, torchabc.minimize(problem, **options))


def test_a_users_function_is_compiled_and_its_changes_are_noticed():
    offset = 1.0

    def bowl(x):
        return (x * x).sum(-1) + offset

    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, options = states(), {"bounds": [(-1, 1)] * 30, "max_evals": 20_025, "compile": True}
    batch = torchabc.minimize(bowl, runs=3, seed=0, **options)
    assert states() == before
    assert_same(torchabc.minimize(bowl, seeds=batch.seeds[1:2], **options), batch, slice(1, 2))
    offset = 5.0
    assert torchabc.minimize(bowl, runs=3, **options).fun.tolist() == pytest.approx([5] * 3, 1e-3)


@pytest.mark.parametrize(
    ("name", "best_known"), [("three-gorges-2020", 51314.973), ("three-gorges-2022-dry", 38397.432)]
)
def test_the_cascade_reaches_its_reference(name, best_known):
    plan = hydro.optimize(name, runs=5, compile=True)
    runs = plan.runs["base"]
    assert runs.feasible.all()
    assert runs.energy_gwh.median() == pytest.approx(best_known, rel=1e-4)
    torch.testing.assert_close(plan.result.fun, runs.energy_gwh, rtol=1e-12, atol=0)


def test_compiled_cascade_runs_are_independent():
    few, many = (
        hydro.optimize("three-gorges-2020", runs=n, max_evals=2000, compile=True) for n in (1, 7)
    )
    assert_same(few.result, many.result, slice(0, 1))


def test_the_code_of_a_cascade_does_not_grow_with_its_periods(monkeypatch):
    build, sizes = kernels.build_kernel, {}

    def measuring(signature):
        kernel = build(signature)
        sizes[periods].append(len(kernels._cache_entry(signature).read_bytes()))
        return kernel

    monkeypatch.setattr(compiling, "build_kernel", measuring)
    for periods in (21, 210):
        sizes[periods] = []
        case = case_from(with_line(f"periods = {periods}", with_line("inflow = 9000")))
        problem = hydro.formulations.Scheduling(case, "corridor", [0, 0])
        objective = problem.make_objective(compiling.Compiler(True), CPU, torch.float64)
        objective.score_points(problem.bounds.mean(1).expand(2, 50, -1), (), regular=True)
    assert len(sizes[21]) == len(sizes[210]) > 0
    assert sum(sizes[210]) < 1.1 * sum(sizes[21])
