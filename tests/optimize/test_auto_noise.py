"""Of a noisy function, Auto reports a mean and not its luckiest value."""

import copy
import re

import numpy as np
import pytest
from support import BOX, assert_same, drive_colony, sphere

import torchabc
from torchabc import benchmarks

AUTO = {"algorithm": "auto", "vectorized": False, "seed": 0}


def expected(x):
    return 160 + 5 * sphere(x - 1)


def noisy(calls=None):
    generator = np.random.default_rng(0)

    def function(x):
        if calls is not None:
            calls.append(x)
        return expected(x) + 20 * generator.normal()

    return function


@pytest.mark.parametrize(
    "options",
    [
        {"max_evals": 2000},
        {"max_evals": 2001, "parallel": 8},
        {"max_evals": 2000, "integrality": [True] * 3},
        {"max_evals": 2000, "constraints": lambda x: x[0] - 2},
        {"max_evals": 2000, "target": 120},
        {"patience": 1500},
        {},
    ],
    ids=" ".join,
)
def test_the_value_is_a_mean_whose_error_the_message_states(options):
    calls = []
    found = torchabc.minimize(noisy(calls), BOX, **AUTO, **options)
    said = re.search(r"noisy, so its value is the mean of (\d+) .* about (.*)\.", found.message)
    count, error = int(said[1]), float(said[2])
    assert error == pytest.approx(20 / count**0.5, rel=0.3) and error < 3
    assert abs(found.fun - expected(found.x)) < 3.5 * error and expected(found.x) < 170
    assert (np.array(calls[-count:]) == found.x.numpy()).all()
    assert len(calls) == found.nfev == options.get("max_evals", len(calls))
    assert found.history.fun[:, -1].equal(found.fun)


def test_a_maximum_is_a_mean_too():
    function = noisy()
    found = torchabc.maximize(lambda x: -function(x), BOX, max_evals=2000, **AUTO)
    assert abs(found.fun + expected(found.x)) < 7


def test_a_search_that_is_stopped_reports_its_last_mean():
    found = torchabc.minimize(noisy(), BOX, callback=lambda now: now.nfev > 3000, **AUTO)
    assert "mean of" in found.message and abs(found.fun - expected(found.x)) < 10


def test_a_target_is_reached_by_a_mean():
    found = torchabc.minimize(noisy(), [(-50, 50)] * 3, target=175, **AUTO)
    assert "reached the target" in found.message and "mean of" in found.message
    assert found.fun <= 175 and found.nfev < 3000


@pytest.mark.parametrize("budget", range(1, 40, 3))
def test_any_budget_is_spent_exactly(budget):
    calls = []
    found = torchabc.minimize(noisy(calls), BOX, max_evals=budget, **AUTO)
    assert len(calls) == found.nfev == budget


def test_a_checkpoint_at_any_step_changes_nothing():
    def function():
        generator = np.random.default_rng(0)
        return lambda x: expected(x).numpy() + generator.normal(size=x.shape[:2])

    colony = torchabc.Colony(BOX, algorithm="auto", seed=0, runs=2, max_evals=400)
    unbroken = drive_colony(copy.deepcopy(colony), function()).result()
    evaluate = function()
    while not colony.done:
        drive_colony(colony, evaluate, steps=1).save("saved")
        colony = torchabc.Colony.load("saved")
    assert_same(colony.result(), unbroken)
    assert "the value of 2 of 2 runs is the mean" in unbroken.message


def test_a_noisy_benchmark_is_scored_by_its_least_value_as_for_other_algorithms():
    found = torchabc.minimize(benchmarks.get("quartic", 3), algorithm="auto", max_evals=900, seed=0)
    assert found.fun < 0.05 and "noisy" not in found.message
