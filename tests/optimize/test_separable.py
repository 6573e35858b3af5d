import pytest
import torch
from support import assert_same, doubles

import torchabc

WEIGHTS = doubles([1, 2, 3, 4, 5])
FORMS = {
    "weighted": {"terms": lambda x, j: WEIGHTS[j] * x * x},
    "two kinds": {
        "terms": lambda x, j: (x * x, x.abs()),
        "combine": lambda squares, sizes: squares.sum(-1) * (1 + sizes.amax(-1)),
    },
    "pairs": {"terms": lambda x, after, j: (after - x * x).abs(), "width": 2},
    "fours": {"terms": lambda a, b, c, d, j: (a - b * c + d * j).abs(), "width": 4},
}


@pytest.mark.parametrize("form", FORMS)
def test_incremental_evaluation_gives_the_bits_of_the_whole_function(search, form):
    problem = torchabc.Separable(bounds=[(-2, 2)] * 5, **FORMS[form])
    options = {"runs": 3, "seed": 0, "max_evals": 111, **search, "limit": 2}
    whole = torchabc.minimize(lambda x: problem(x), problem.bounds, **options)
    assert_same(torchabc.minimize(problem, **options), whole)


def test_a_move_costs_one_term():
    counts = []
    problem = torchabc.Separable(lambda x, j: counts.append(x.numel()) or x * x, [(-1, 1)] * 200)
    torchabc.minimize(problem, algorithm="mabc", max_evals=10_000)
    assert sum(counts) == 3 * 50 * 200 + 9900  # the first population, and then one each


def test_it_goes_with_constraints():
    problem = torchabc.Separable(lambda x, j: x * x, [(-2, 2)] * 3)
    result = torchabc.minimize(problem, constraints=lambda x: 1 - x[..., 0], seed=0)
    assert result.fun.item() == pytest.approx(1)


def test_terms_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"terms must return a tensor \[1, 50, 3\]"):
        torchabc.minimize(torchabc.Separable(lambda x, j: x.sum(-1), [(0, 1)] * 3))
    with pytest.raises(ValueError, match="combine must return"):
        torchabc.minimize(torchabc.Separable(lambda x, j: x, [(0, 1)] * 3, combine=torch.sum))
