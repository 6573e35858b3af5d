import json

import numpy as np
import pytest
from scipy import stats

from torchabc.reports.comparison_tables import detail_table, main_table, rank_tables
from torchabc.reports.tables import Table
from torchabc.study.statistics import Sample, analyse, describe, holm


def sample(values, violations=None, maximize=False):
    return Sample(
        np.array(values, dtype=float), np.array(violations or [0] * len(values)), maximize
    )


def test_the_measures_leave_out_infeasible_runs():
    found = describe(sample([1, 2, 6, -99, np.nan, np.inf], [0, 0, 0, 3, 0, 0]))
    expected = {"runs": 6, "feasible": 3, "mean": 3, "median": 2, "best": 1, "worst": 6}
    assert found == expected | {"std": pytest.approx(7**0.5)}
    assert describe(sample([1, 2], maximize=True))["best"] == 2
    assert describe(sample([1e-200, 3e-200]))["std"] == pytest.approx(2**0.5 * 1e-200, abs=0)


def test_holms_correction():
    adjusted = holm({"a": 0.01, "b": 0.04, "c": 0.03, "d": 0.005})
    assert adjusted == pytest.approx({"d": 0.02, "a": 0.03, "c": 0.06, "b": 0.06})


def test_tests_and_ranks_agree_with_scipy():
    generator = np.random.default_rng(0)
    centres = {"f": (3, 0, 0), "g": (-3, 0, 5), "h": (9, 0, 4)}
    values = {
        name: {
            a: generator.normal(c, 1, 20)
            for a, c in zip(("abc", "msabc", "gabc"), row, strict=True)
        }
        for name, row in centres.items()
    }
    found = analyse({name: {a: sample(v) for a, v in row.items()} for name, row in values.items()})
    p = stats.mannwhitneyu(values["f"]["msabc"], values["f"]["gabc"]).pvalue
    assert found["problems"]["f"]["gabc"]["p"] == pytest.approx(p)
    assert found["baseline_score"] == {
        "abc": {"win": 2, "tie": 0, "loss": 1},
        "gabc": {"win": 2, "tie": 1, "loss": 0},
    }
    medians = np.array([[np.median(v) for v in row.values()] for row in values.values()])
    assert list(found["mean_ranks"].values()) == stats.rankdata(medians, axis=1).mean(0).tolist()
    assert found["friedman"]["p"] == pytest.approx(stats.friedmanchisquare(*medians.T).pvalue)


def test_infeasible_runs_rank_last_whatever_their_value():
    row = {"msabc": sample(range(9)), "abc": sample([-99] * 9, [1] * 9)}
    assert analyse({"f": row})["problems"]["f"]["abc"]["baseline_outcome"] == "win"


@pytest.mark.parametrize("values", [[0, 0, 0], [5], [np.nan, np.inf], [-np.inf, np.inf]])
@pytest.mark.parametrize("algorithms", [["abc"], ["abc", "msabc"], ["abc", "gabc", "qabc"]])
def test_degenerate_samples_give_a_sensible_table(values, algorithms):
    found = analyse({name: {a: sample(values) for a in algorithms} for name in "fg"})
    json.dumps(found, allow_nan=False)
    assert all(score["tie"] == 2 for score in found["baseline_score"].values())
    for table in (main_table(found), detail_table("", "Function", found), *rank_tables(found)):
        assert "nan" not in table.text()


def test_names_stay_text_in_markdown_latex_and_the_terminal():
    table = Table("t", ["a|b", "c"], [["[bold]x_1 & 5%\x1b", "1 ± 2"]])
    assert r"| a\|b | c |" in table.markdown()
    assert r"{[}bold]x\_1 \& 5\%" in table.latex() and r"1 $\pm$ 2" in table.latex()
    assert "[bold]x_1" in table.text() and "\x1b" not in table.text()


def test_a_few_runs_with_ties_get_an_exact_test():
    # Only 2 of the 20 ways to share out these six values are as uneven. The approximation is 0.047.
    found = analyse({"f": {"msabc": sample([0, 0, 0]), "abc": sample([1, 1, 1])}})
    assert found["problems"]["f"]["abc"]["p"] == pytest.approx(0.1)
    assert found["baseline_score"]["abc"]["tie"] == 1
