"""The default tolerance of equalities must be small beside their values."""

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import sphere

import torchabc

TINY = {"fun": sphere, "bounds": [(0, 1e-4)] * 3, "seed": 0, "max_evals": 3000}


def total(x):
    return x.sum(-1) - 6e-5


@pytest.mark.parametrize(
    "options",
    [
        {"equalities": total},
        {"equalities": total, "algorithm": "msabc", "compile": True},
        {"equalities": total, "vectorized": False, "runs": 2},
        {"equalities": total, "vectorized": False, "x0": [2e-5] * 3},
        {"equalities": lambda x: torch.stack([1e6 * x[..., 0] - 10, total(x)], -1)},
        {"constraints": LinearConstraint([1, 1, 1], 6e-5, 6e-5)},
        {"constraints": NonlinearConstraint(lambda x: [x[0], sum(x)], [0, 6e-5], [1, 6e-5])},
    ],
)
def test_a_tiny_equality_is_refused(options):
    with pytest.raises(ValueError, match="varies by only about .* equality_tolerance="):
        torchabc.minimize(**TINY | options)


def test_a_colony_refuses_it_too():
    colony = torchabc.Colony(TINY["bounds"])
    x = colony.ask()
    with pytest.raises(ValueError, match="equality_tolerance="):
        colony.tell(sphere(x), equalities=total(x))


def test_with_a_tolerance_of_its_own_it_is_solved():
    result = torchabc.minimize(equalities=total, equality_tolerance=1e-9, algorithm="auto", **TINY)
    assert result.x[0].tolist() == pytest.approx([2e-5] * 3, rel=1e-3)
    assert torchabc.minimize(equalities=total, equality_tolerance=1e-4, **TINY).success


@pytest.mark.parametrize("algorithm", ["auto", "waggle"])
def test_starts_that_all_meet_an_equality_say_nothing_of_its_spread(algorithm):
    starts = np.random.default_rng(0).dirichlet([1, 1, 1], 50)
    options = {"x0": starts, "algorithm": algorithm, "seed": 0, "max_evals": 500}
    result = torchabc.minimize(sphere, [(0, 1)] * 3, equalities=lambda x: x.sum(-1) - 1, **options)
    assert result.success


def test_a_tiny_inequality_or_a_constant_equality_is_no_fault():
    limits = NonlinearConstraint(lambda x: [sum(x), 0], [6e-5, 0], [1, 0])
    assert torchabc.minimize(constraints=limits, **TINY).x.sum() >= 6e-5
