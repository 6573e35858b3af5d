"""The CEC suites against minionpy's C++."""

import sys

import numpy as np
import pytest
import torch

import torchabc
from torchabc import benchmarks

minionpy = pytest.importorskip("minionpy")

DIMS = {2017: (10, 30, 50, 100), 2022: (10, 20)}
FUNCTIONS = [(2017, n) for n in range(1, 31)] + [(2022, n) for n in range(1, 13)]


def make(year, number, dim):
    return getattr(benchmarks, f"cec{year}")(number, dim)


def trial_points(year, number, dim):
    """At random, far outside, and ever closer to the centre of each part."""
    generator = np.random.default_rng(number)
    folder = f"{minionpy.__path__[0]}/cec_input_data/input_data_{year}"
    centres = np.loadtxt(f"{folder}/shift_data_{number}.txt", ndmin=2)[:6, :dim]
    near = [centres + size * generator.normal(size=centres.shape) for size in (0, 1e-12, 1e-6, 1)]
    far = generator.uniform(-1e5, 1e5, (1, dim))
    return np.concatenate([generator.uniform(-100, 100, (9, dim)), *near, far])


@pytest.mark.parametrize(("year", "number"), FUNCTIONS)
def test_values_are_the_official_ones_with_the_same_bits_in_any_batch(year, number):
    for dim in DIMS[year]:
        ours, x = make(year, number, dim), trial_points(year, number, dim)
        theirs = getattr(minionpy, f"CEC{year}Functions")(number, dim)
        found = ours(torch.from_numpy(x))
        assert found.tolist() == pytest.approx(theirs(x.tolist()), rel=1e-9)
        assert (ours.optimum, ours.bounds.tolist()) == (theirs.f_opt, [[-100, 100]] * dim)
        assert ours(x[3]).equal(found[3]) and ours(x[None, 2:9])[0].equal(found[2:9])


@pytest.mark.parametrize(("year", "number"), [(2017, n) for n in (2, 7, 9, 13, 20, 28, 30)])
def test_the_machine_code_has_the_same_values(year, number, inside):
    problem = make(year, number, 10)
    found = torchabc.minimize(
        problem, runs=9, seed=0, sources=5, algorithm="msabc", max_evals=200, compile=True
    )
    assert (found.fun < found.history.fun[:, 0]).all()
    torch.testing.assert_close(found.fun, problem(found.x), rtol=1e-11, atol=0)


def test_a_large_batch_is_evaluated_in_blocks_to_the_same_bits():
    problem = benchmarks.cec2022(12, 20)
    x = torch.rand(5, 600, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert problem(x)[4].equal(problem(x[4]))
    assert problem(x[:0]).shape == (0, 600)


def test_float32_points_get_a_rounded_float64_value(compile):
    problem = benchmarks.cec2022(6)
    found = torchabc.minimize(problem, seed=0, max_evals=200, dtype=torch.float32, compile=compile)
    assert found.fun.equal(problem(found.x.double()).float())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((2022, 13, 10), "at most 12"), ((2022, 6, 2), "not 2"), ((2017, 1, 7), "dimensions")],
)
def test_a_function_that_the_suite_lacks(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        make(*arguments)


def test_without_the_extra_a_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "minionpy", None)
    with pytest.raises(ValueError, match="pip install minionpy"):
        benchmarks.cec2022(1)
