"""A vectorised function must treat each point by itself."""

import math

import numpy as np
import pytest
import torch
from support import BOX, sphere

import torchabc

SHORT = {"seed": 0, "max_evals": 200}
MIXING = {
    "mean": lambda x: sphere(x - x.mean()),
    "sum": lambda x: sphere(x) + (x.sum() - 1).abs(),
    "roll": lambda x: sphere(x - x.roll(1)),
    "greatest": lambda x: sphere(x / x.abs().max()),
    "flip": lambda x: sphere(x - x.flip(1) + 1),
    "small part": lambda x: 1e4 + sphere(x) + x[..., 0].mean(),
    "NumPy": lambda x: sphere(x.numpy() - np.roll(x.numpy(), 1)),
    "beside NaN": lambda x: sphere(x - x.mean()).masked_fill(x[..., 0] > -1, math.nan),
}


@pytest.mark.parametrize("runs", [1, 4])
@pytest.mark.parametrize("name", MIXING)
def test_a_function_that_mixes_points_is_refused(name, runs):
    with pytest.raises(ValueError, match=r"fun mixes the points.*x\.sum\(-1\)"):
        torchabc.minimize(MIXING[name], BOX, runs=runs, **SHORT)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "msabc", "compile": True},
        {"algorithm": "waggle", "compile": True},
        {"algorithm": "auto", "x0": [1, 2, 3]},
        {"update": "sequential"},
        {"dtype": torch.float32},
    ],
)
def test_it_is_refused_on_every_path(options):
    with pytest.raises(ValueError, match="fun mixes the points"):
        torchabc.minimize(MIXING["roll"], BOX, **SHORT, **options)


@pytest.mark.parametrize("name", MIXING)
def test_none_is_traced_past_the_check(name):
    with pytest.raises(ValueError, match="fun mixes the points"):
        torchabc.minimize(MIXING[name], BOX, algorithm="msabc", compile=True, **SHORT)


@pytest.mark.parametrize("name", ["constraints", "equalities"])
def test_so_is_a_constraint_even_where_it_is_met(name):
    with pytest.raises(ValueError, match=f"{name} mixes the points"):
        torchabc.minimize(sphere, BOX, **{name: lambda x: x - x.mean() - 99}, **SHORT)


def test_so_is_a_function_that_mixes_the_runs():
    with pytest.raises(ValueError, match="fun mixes the points"):
        torchabc.minimize(lambda x: sphere(x - x.mean(0)), BOX, runs=4, **SHORT)


def test_the_wrong_axis_is_refused_though_the_shape_is_right():
    with pytest.raises(ValueError, match=r"wrong axis.*shape \[1, 50\]"):
        torchabc.minimize(lambda x: (x * x).sum(1), [(-5, 5)] * 50, **SHORT)
    with pytest.raises(IndexError) as caught:
        torchabc.minimize(lambda x: x[:, 0] ** 2 + x[:, 1] ** 2, [(-5, 5)] * 50, **SHORT)
    assert "last axis" in caught.value.__notes__[0]


def honest_functions():
    noise, buffer = np.random.default_rng(0), torch.empty(150, dtype=torch.float64)
    weights = torch.linspace(-1, 1, 300).view(3, 100)

    def solved_together(x):
        root = torch.ones_like(x)
        while (root * root - x * x - 1).abs().max() > 1e-6:
            root = (root + (x * x + 1) / root) / 2
        return root.sum(-1)

    return {
        "plain": sphere,
        "own noise": lambda x: sphere(x) + torch.from_numpy(noise.normal(size=x.shape[:2])),
        "a coin": lambda x: sphere(x) + torch.randint(2, x.shape[:2]),
        "float32 inside": lambda x: (x.float() @ weights).tanh().sum(-1).double(),
        "bfloat16": lambda x: (x.bfloat16() @ weights.bfloat16()).sum(-1),
        "one stop for all": solved_together,
        "squeezed": lambda x: sphere(x).squeeze(),
        "reused memory": lambda x: buffer[: x[..., 0].numel()].view(x.shape[:2]).copy_(sphere(x)),
        "data of each run": lambda x: sphere(x - torch.arange(3).view(3, 1, 1)),
    }


@pytest.mark.parametrize("name", honest_functions())
def test_an_honest_function_passes_with_at_most_three_more_points(name):
    function, counts = honest_functions()[name], []

    def counted(x):
        counts.append(x.shape[1])
        return function(x)

    result = torchabc.minimize(counted, BOX, runs=3, **SHORT)
    assert result.nfev.tolist() == [200] * 3 and 200 < sum(counts) <= 203
    if name == "reused memory":
        assert result.fun.equal(sphere(result.x))


def test_a_function_of_one_point_is_not_called_for_a_check():
    calls = []
    torchabc.minimize(lambda x: calls.append(x) or x @ x, BOX, vectorized=False, **SHORT)
    assert len(calls) == 200


@pytest.mark.parametrize(("name", "is_noisy"), [("own noise", True), ("plain", False)])
def test_a_colonys_message_says_that_a_noisy_value_is_a_lucky_one(name, is_noisy):
    result = torchabc.minimize(honest_functions()[name], BOX, **SHORT)
    assert ("the luckiest that its run saw" in result.message) == is_noisy
