import re
import runpy

import pytest
from support import EXAMPLES

DOCS = [EXAMPLES.parent / "README.md", *sorted((EXAMPLES.parent / "docs").glob("*.md"))]


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_pressure_vessel_is_feasible_and_near_the_best_known_cost():
    result = run("pressure_vessel")["result"]
    assert result.success.all()
    assert 6059.71 <= result.best.fun <= 6059.72 * 1.03


def test_a_thousand_curves_are_fitted():
    example = run("curve_fits")
    assert (example["result"].x - example["truth"]).abs().amax(1).quantile(0.99) < 0.1


def test_the_external_simulator_resumes():
    first, again = (run("external_simulator")["colony"].result() for _ in range(2))
    assert first.best.fun == again.best.fun < 1e-3


def test_both_spellings_agree_with_scipy():
    example = run("from_scipy")
    for result in (example["one_by_one"], example["batched"]):
        assert result.best.x.tolist() == pytest.approx(example["theirs"].x, abs=1e-3)


def test_a_variant_from_outside_is_compared():
    problems = run("own_variant")["comparison"].statistics["problems"]
    assert problems["styblinski-tang"]["towardbest"]["median"] == pytest.approx(-391.6617, abs=1e-2)


@pytest.mark.parametrize("page", DOCS, ids=lambda page: page.name)
def test_the_links_in_the_docs_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
