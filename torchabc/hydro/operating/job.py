"""`hydro.operate`."""

import logging
from typing import Any

from torchabc.checks import check_choice, check_flag
from torchabc.hydro.model.case import Case
from torchabc.hydro.operating.fitting import RuleFitting
from torchabc.hydro.operating.holding_out import HoldOut, held_out_of
from torchabc.hydro.operating.judging import Operation, judge
from torchabc.hydro.operating.refining import Finishing
from torchabc.hydro.operating.rule import KINDS, as_rule
from torchabc.hydro.planning.polishing import crew_of
from torchabc.hydro.planning.rounds import unstored
from torchabc.hydro.reading.case_file import CaseLike, as_case
from torchabc.optimize.minimize import maximize

log = logging.getLogger("torchabc")

RUNS = 2
_MOST_EVALS, _FEWEST_EVALS = 20_000, 3000
_AFFORDABLE = 4e6  # evaluations times plants times periods


def fitting_for(case: Case, held_out: list[int]) -> RuleFitting:
    training = case.only(sorted(set(range(len(case.scenarios))) - set(held_out)))
    fitting = RuleFitting(training)
    if names := case.unvalued_reservoirs:
        log.warning(
            "there is neither water_value nor level_end for %s, so the rule will learn to empty the"
            " reservoirs by the end of the last period",
            ", ".join(map(repr, names)),
        )
    return fitting


def default_evals(case: Case) -> int:
    affordable = int(_AFFORDABLE / (len(case.river) * case.periods)) // 1000 * 1000
    return max(_FEWEST_EVALS, min(_MOST_EVALS, affordable))


def operate(
    case: CaseLike,
    *,
    hold_out: HoldOut = None,
    rule: Any = None,
    kind: str = "simple",
    baselines: bool = True,
    runs: int = RUNS,
    seed: int | None = 0,
    max_evals: int | None = None,
    workers: int | None = None,
    **options: Any,
) -> Operation:
    """Fit an operating rule on some scenarios, and judge it on the others. It writes no files.

    Args:
        hold_out: Names, or a text such as "1991..2019"; by default the last third.
        rule: A rule, or its file, to apply in place of fitting one.
        kind: "simple", or "rich" to add a network that corrects its releases.
        baselines: Also run replanning and foresight on the held-out scenarios.
        workers: The cores for the baselines; by default all.
        options: For the fit, as for `torchabc.maximize`: `device`, `log_dir` and so on.
    """
    case, baselines = as_case(case), check_flag("baselines", baselines)
    kind = check_choice("kind", kind, KINDS)
    rule = None if rule is None else as_rule(rule, case)
    held_out = held_out_of(case, hold_out, rule)
    with crew_of(workers) as crew:
        if rule is None:
            fitting = fitting_for(case, held_out)
            max_evals = default_evals(case) if max_evals is None else max_evals
            options = {"algorithm": "waggle", "x0": fitting.x0} | options
            found = maximize(fitting, runs=runs, seed=seed, max_evals=max_evals, **options)
            finishing = Finishing(kind, int(max_evals), int(found.seeds[0]))
            rule, _ = finishing.rule_from(fitting, found.best.x, crew.on_step, unstored)
        return judge(case, rule, held_out, baselines, crew, unstored)
