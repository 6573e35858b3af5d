"""Equalities, SciPy's constraints, `args`, `log_scale`, `patience` and a larger budget."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from rivers import short_cascade
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import BOX, Spy, assert_same, doubles, drive_colony, sphere

import torchabc
from torchabc import benchmarks, hydro

SMALL = {"runs": 2, "seed": 0, "max_evals": 200}


def at(point, **arguments):
    """The violation of one point."""
    box = [(value, value) for value in point]
    return torchabc.minimize(sphere, box, max_evals=50, **arguments).violation.item()


def test_an_equality_holds_within_the_users_tolerance(search, compile):
    spy, options = Spy(), SMALL | search | {"compile": compile}
    result = torchabc.minimize(
        spy, BOX, equalities=lambda x: x[..., 0] - 2, equality_tolerance=0.5, **options
    )
    allowed = (spy.points[..., 0] - 2).abs() <= 0.5
    assert result.fun.equal(spy.values.where(allowed, math.inf).amin(1))
    assert result.success.all()


def test_violations_add_up_beyond_the_tolerance():
    both = {"equalities": lambda x: x[..., :2] - 1, "constraints": lambda x: x[..., 2]}
    assert at([1.0001, 0.99995, 0], **both) == 0
    assert at([1.5, -1, 3], **both) == pytest.approx(0.4999 + 1.9999 + 3)
    assert at([1.5, -1, 3], equality_tolerance=0, **both) == 5.5


def test_a_colony_that_cannot_follow_an_equality_says_so(caplog):
    torchabc.minimize(sphere, BOX, equalities=lambda x: x.sum(-1), algorithm="waggle", **SMALL)
    assert not caplog.text
    torchabc.minimize(
        sphere, BOX, constraints=LinearConstraint([1, 1, 1], 2, 2), algorithm="msabc", **SMALL
    )
    assert 'algorithm="auto" or "waggle"' in caplog.text


def test_waggle_follows_a_curved_equality():
    result = torchabc.minimize(
        lambda x: x.sum(-1),
        BOX,
        equalities=lambda x: sphere(x) - 3,
        algorithm="waggle",
        runs=5,
        seed=0,
    )
    assert result.success.all()
    assert result.fun.tolist() == pytest.approx([-math.sqrt(3 * 3.0001)] * 5, abs=1e-6)


@pytest.mark.parametrize(
    ("constraints", "violation"),
    [
        (LinearConstraint([[1, 1, 0], [0, 0, 2]], [4, -np.inf], [9, 5]), 1 + 1),
        (LinearConstraint(scipy.sparse.csr_array([[1.0, 1, 1]]), 5, 5), 1 - 1e-4),
        (LinearConstraint([1, 1, 1], 6, 6), 0),
        (NonlinearConstraint(lambda x: x[0] * x[2], -np.inf, 1), 2),
        (NonlinearConstraint(lambda x: [x[0], x @ x], [1, 20], [1, np.inf]), 6),
        (NonlinearConstraint(lambda x: -np.inf, -np.inf, 0), 0),
        (NonlinearConstraint(lambda x: np.nan, -np.inf, np.inf), math.inf),
        (Bounds([0, 2.5, 0], 2.75), 0.5 + 0.25),
        ([Bounds(0, 2), lambda x: x[..., 0], NonlinearConstraint(np.sum, 7, 8)], 3),
        ([], 0),
    ],
)
def test_scipys_constraints_mean_what_they_do_there(constraints, violation):
    assert at([1, 2, 3], constraints=constraints) == pytest.approx(violation, abs=1e-12)


def test_colony_and_minimize_agree_on_all_of_it(search, compile):
    options = SMALL | search | {"compile": compile, "patience": 60, "equality_tolerance": 0.3}
    options |= {"log_scale": [1, 0], "x0": [3, 3], "bounds": [(0.01, 9), (-4, 4)]}
    limits = {"constraints": lambda x: -x[..., 1], "equalities": lambda x: x[..., 0] - 1}
    colony = torchabc.Colony(**options)
    steps = itertools.count()
    while not colony.done:
        if search["update"] == "batched" or next(steps) % 7 == 0:  # each bee has its turn
            colony.save("saved")
            colony = torchabc.Colony.load("saved")
        x = colony.ask()
        colony.tell(sphere(x), **{name: limit(x) for name, limit in limits.items()})
    assert_same(colony.result(), torchabc.minimize(sphere, **options, **limits))


def test_equalities_cannot_be_dropped_between_tells():
    colony = torchabc.Colony(BOX)
    values = sphere(colony.ask())
    colony.tell(values, values, values)
    colony.ask()
    with pytest.raises(ValueError, match="so must equalities"):
        colony.tell(values, values)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(("args", "centre"), [((1.0, 2.0), 3.0), ([1.0], 1.0), (2.0, 2.0)])
def test_args_go_to_the_function_and_not_to_the_constraints(args, centre, vectorized, compile):
    options = SMALL | {"vectorized": vectorized, "constraints": lambda x: -x, "compile": compile}
    given = torchabc.minimize(lambda x, *shifts: sphere(x - sum(shifts)), BOX, args=args, **options)
    assert_same(given, torchabc.minimize(lambda x: sphere(x - centre), BOX, **options))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_logarithmic_variable_keeps_the_users_units(search, compile, dtype):
    spy = Spy(lambda x: sphere(x[..., :2].log10() - doubles([-7, 1]).to(x)) + x[..., 2].abs())
    box = doubles([(1e-9, 1e3), (1, 1000), (-5, 5)])
    options = SMALL | search | {"compile": compile, "dtype": dtype, "limit": 50, "max_evals": 400}
    result = torchabc.minimize(
        spy, box, log_scale=[1, 1, 0], integrality=[0, 1, 0], x0=[0.5, 77, 2], **options
    )
    assert spy.points[0, 0].tolist() == pytest.approx([0.5, 77, 2], rel=1e-6)
    assert ((spy.points >= box[:, 0]) & (spy.points <= box[:, 1])).all()
    assert spy.points[..., 1].frac().eq(0).all()
    assert result.x.equal(spy.points[[0, 1], spy.values.argmin(1)])
    assert result.best.x[0] < 1e-6


def test_a_logarithmic_variable_reaches_its_bound_and_works_with_built_in_problems(compile):
    options = SMALL | {"log_scale": True, "compile": compile, "max_evals": 3000}
    assert torchabc.maximize(sphere, [(0.1, 0.3)], **options).x.eq(0.3).all()
    noisy = torchabc.minimize(benchmarks.get("quartic", 2), [(1e-3, 1)] * 2, **options)
    assert noisy.fun.max() < 0.01 and noisy.fun.unique().numel() == 2


def test_patience_stops_each_run_at_the_step_that_ends_it(search, compile):
    spy, options = Spy(lambda x: sphere(x).round()), search | {"compile": compile}
    result = torchabc.minimize(spy, BOX, runs=4, seed=1, patience=40, max_evals=5000, **options)
    ends = torch.tensor([call.shape[1] for call in spy.calls]).cumsum(0).tolist()
    for values, used in zip(spy.values, result.nfev.tolist(), strict=True):
        gained = next(end for end in ends if end > values[:used].argmin())
        assert used == next(end for end in ends if end >= gained + 40)
    assert result.nfev.unique().numel() > 1
    assert "4 of 4 runs ran out of patience" in result.message


def test_patience_holds_inside_the_fused_loop(update, inside):
    problem = benchmarks.get("schwefel221", 4)
    options = SMALL | {"update": update, "patience": 300, "max_evals": 10**6, "integrality": True}
    fused = torchabc.minimize(problem, compile=True, **options)
    assert_same(fused, torchabc.minimize(problem, **options))
    assert fused.nfev.max() < 10_000


def test_a_larger_budget_evaluates_only_the_difference(search, compile):
    spy, options = Spy(), search | {"runs": 2, "seed": 0, "checkpoint": "saved", "compile": compile}
    for budget in (12, 53, 54, 120, 120, 301):
        result = torchabc.minimize(spy, BOX, max_evals=budget, **options)
        assert spy.points.shape[1] == budget == result.nfev[0] == result.history.evals[-1]
        assert f"budget of {budget} " in result.message
        assert result.fun.equal(spy.values.amin(1))
        assert result.history.evals.diff().gt(0).all()
        assert_same(torchabc.Colony.load("saved").result(), result)
    with pytest.raises(ValueError, match="max_evals=301, not 300"):
        torchabc.minimize(spy, BOX, max_evals=300, **options)


def test_a_continued_history_is_true_and_stays_short(compile):
    spy, options = Spy(), {"seed": 0, "sources": 6, "checkpoint": "saved", "compile": compile}
    for budget in (2501, 5002, 7503):
        history = torchabc.minimize(spy, BOX, max_evals=budget, **options).history
    assert history.fun.equal(spy.values.cummin(1).values[:, history.evals - 1])
    assert len(history.evals) < 300


def test_a_continued_search_resumes_to_the_same_bits(algorithm, compile):
    problem = benchmarks.get("rosenbrock", 5)
    options = {"algorithm": algorithm, "seed": 0, "compile": compile, "target": 1e-3, "runs": 2}
    for name in ("whole", "broken"):
        torchabc.minimize(problem, max_evals=333, checkpoint=name, **options)
    options["max_evals"] = 2000
    torchabc.minimize(problem, checkpoint="broken", callback=lambda found: True, **options)
    assert_same(*(torchabc.minimize(problem, checkpoint=n, **options) for n in ("whole", "broken")))


def test_a_colony_goes_on_with_a_larger_budget():
    drive_colony(torchabc.Colony(BOX, max_evals=120), sphere).save("saved")
    spy = Spy()
    assert drive_colony(torchabc.Colony.load("saved", max_evals=400), spy).result().nfev == 400
    assert spy.points.shape[1] == 280


def test_waggle_schedules_a_cascade_on_both_paths(fused):
    options = {"algorithm": "waggle", "runs": 2, "max_evals": 400}
    eager, compiled = (hydro.optimize(short_cascade(), compile=c, **options).result for c in (0, 1))
    torch.testing.assert_close(compiled.fun, eager.fun, rtol=1e-9, atol=0)
    assert compiled.violation.equal(eager.violation)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"equalities": 0}, "equalities must be a function"),
        ({"equalities": lambda x: x[..., 0] == 1}, "not true or false"),
        ({"equalities": lambda x: x[0, 0]}, "equalities must give shape"),
        (
            {"constraints": lambda x: x[0] - np.arange(4)[:, None], "vectorized": False, "runs": 4},
            r"a number or a vector for one point, not shape \[4, 1\]",
        ),
        ({"equality_tolerance": -1}, "equality_tolerance must lie"),
        ({"constraints": {"type": "ineq", "fun": sum}}, "NonlinearConstraint"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, "a column for each of the 3"),
        ({"constraints": Bounds([0, 0], [1, 1])}, "must have 3 entries"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, "lb <= ub"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, "gave 1 values, but has 2"),
        ({"log_scale": [0, 1, 0]}, "coordinate 1 must be positive"),
        ({"log_scale": [1, 2]}, "log_scale must be 3"),
        ({"patience": 0}, "patience must be at least 1"),
        ({"workers": 2}, "workers needs vectorized=False"),
        ({"remember": True}, "remember needs vectorized=False"),
        ({"evaluate_infeasible": False}, "evaluate_infeasible needs vectorized=False"),
        ({"workers": 0, "vectorized": False}, "workers must be at least 1"),
        ({"fun": benchmarks.get("sphere", 3), "args": [1]}, "args is for your own function"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        torchabc.minimize(**{"fun": sphere, "bounds": BOX, **arguments})


@pytest.mark.parametrize("change", [{"patience": 99}, {"equality_tolerance": 1}, {"log_scale": 1}])
def test_a_checkpoint_with_other_settings_is_refused(change):
    torchabc.minimize(sphere, [(1, 2)], checkpoint="saved", **SMALL)
    with pytest.raises(ValueError, match=next(iter(change))):
        torchabc.minimize(sphere, [(1, 2)], checkpoint="saved", **SMALL | change)
