"""The size of Auto's steps: `parallel`, and what fills the short rows of a batch."""

import math

import pytest
import scipy.optimize
import torch
from support import BOX, Spy, assert_same, drive_colony, sphere

import torchabc

AUTO = {"algorithm": "auto", "seed": 0}


def bumpy(x):
    return sphere(x - 1) - torch.cos(3 * (x + x.roll(1, -1))).sum(-1)


def bowl(x):
    """It has one optimum, so that no run needs more evaluations through bad luck."""
    turned = (x - 1).cumsum()
    return turned @ turned + 0.01 * (turned**4).sum()


def step_sizes(dim, **options):
    sizes = []

    def mapper(call, points):
        sizes.append(len(points))
        return map(call, points)

    found = torchabc.minimize(
        bowl, [(-5, 5)] * dim, vectorized=False, workers=mapper, **AUTO, **options
    )
    assert found.fun < 1e-6
    return sizes


@pytest.mark.parametrize(("dim", "target"), [(5, None), (5, 1e-8), (10, 1e-8)])
def test_eight_workers_are_kept_busy_with_at_most_twice_the_evaluations(dim, target):
    sizes = step_sizes(dim, parallel=8, target=target)
    rounds = sum(math.ceil(size / 8) for size in sizes)
    assert sum(sizes) / rounds > 7
    assert sum(sizes) < 2 * sum(step_sizes(dim, target=target))


def test_it_is_the_number_of_workers_and_nothing_else_depends_on_them():
    given = {"fun": scipy.optimize.rosen, "bounds": BOX, "vectorized": False, "max_evals": 150}
    by_workers = torchabc.minimize(**given, workers=2, **AUTO)
    assert_same(by_workers, torchabc.minimize(**given, parallel=2, **AUTO))
    assert by_workers.fun != torchabc.minimize(**given, **AUTO).fun


def test_a_checkpoint_keeps_its_own():
    given = {"fun": scipy.optimize.rosen, "bounds": BOX, "vectorized": False, "max_evals": 300}
    given |= AUTO
    torchabc.minimize(**given, parallel=8, checkpoint="saved", callback=lambda now: now.nfev > 60)
    with pytest.raises(ValueError, match="parallel=8, not 4"):
        torchabc.minimize(**given, parallel=4, checkpoint="saved")
    resumed = torchabc.minimize(**given, checkpoint="saved")
    assert_same(resumed, torchabc.minimize(**given, parallel=8))


@pytest.mark.parametrize("parallel", [3, 16])
def test_a_run_is_the_same_alone_and_saved_at_every_step_of_a_batch(parallel, caplog):
    options = {"algorithm": "auto", "max_evals": 500, "parallel": parallel}
    colony = torchabc.Colony(BOX, runs=2, seed=0, **options)
    while not colony.done:
        asked = colony.ask()
        colony.save("saved")
        colony = torchabc.Colony.load("saved")
        assert colony.ask().equal(asked)
        drive_colony(colony, bumpy, steps=2)
    batch = colony.result()
    assert_same(torchabc.minimize(bumpy, BOX, seeds=batch.seeds[1:], **options), batch, slice(1, 2))
    assert batch.nfev.tolist() == [500, 500] and not caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parallel": 0}, "parallel must be"),
        ({"parallel": 10**6}, "parallel must be"),
        ({"parallel": 8, "algorithm": "waggle"}, 'parallel is for algorithm="auto"'),
    ],
)
def test_a_wrong_parallel_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        torchabc.minimize(sphere, BOX, **AUTO | options)


def test_a_vectorised_function_gets_less_than_twice_the_counted_points():
    spy = Spy(bumpy)
    found = torchabc.minimize(spy, [(-5, 5)] * 5, runs=8, max_evals=600, **AUTO)
    assert found.nfev.tolist() == [600] * 8 and spy.points.shape[1] < 2 * 600


def test_a_result_within_a_step_counts_what_has_been_told():
    colony = torchabc.Colony([(-5, 5)] * 5, runs=4, max_evals=300, **AUTO)
    spy = Spy(bumpy)
    while not colony.done:
        found = drive_colony(colony, spy, steps=1).result()
        assert found.fun.equal(spy.values.amin(1))
