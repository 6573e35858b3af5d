"""A rule against its baselines: replanning on the training means, and perfect foresight."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule, Simulation
from torchabc.hydro.operating.policy import levels_by
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.planning.finishing import finished
from torchabc.hydro.planning.polishing import SETTLING, Polisher, Terms, radii
from torchabc.hydro.planning.starts import POLISHING_STEPS, highest_levels, polish_from
from torchabc.study.runner import Round, Stage

RULE, REPLANNING, FORESIGHT = "rule", "replanning", "foresight"
COLUMNS = (
    "method",
    "scenario",
    "held_out",
    "objective",
    "energy_gwh",
    "spill_hm3",
    "feasible",
    "violation",
)
ALPHA = 0.05
_ROUNDING = 1e-7  # two objectives that differ by this share are the same
# Where periods are many, each changes the plan little, and fewer steps will do.
_THOROUGH = [*radii(1, 1e-4, 40), *radii(3e-5, 1e-8, 10), *SETTLING]
_BRISK, _MOST_THOROUGH_PERIODS = radii(0.3, 1e-8, 16) + SETTLING, 60
_PERIODS_A_ROUND = 6  # between two that are stored
_BATCH = 5000  # plants times periods times scenarios


@dataclass(frozen=True)
class Operation:
    """What `operate` found.

    Attributes:
        rule: `rule.save(path)` writes it as rule.json.
        held_out: The names of the scenarios on which it was judged.
        schedules: By method and scenario. The baselines have only the held-out ones.
    """

    rule: Rule
    held_out: tuple[str, ...]
    schedules: dict[str, dict[str, Schedule]]

    def __repr__(self) -> str:
        lines = (
            f"{method}: {each['mean_objective']:,.1f}"
            for method, each in self.statistics["methods"].items()
        )
        return f"Mean objective in {len(self.held_out)} held-out scenarios\n" + "\n".join(lines)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Those of operation.csv."""
        return [
            dict(
                zip(
                    COLUMNS, (method, name, name in self.held_out, *_figures(schedule)), strict=True
                )
            )
            for method, schedules in self.schedules.items()
            for name, schedule in schedules.items()
        ]

    @property
    def statistics(self) -> dict[str, Any]:
        """Over the held-out scenarios, as in summary.json."""
        held = {m: [own[name] for name in self.held_out] for m, own in self.schedules.items()}
        best = _objectives(held[FORESIGHT]).mean() if FORESIGHT in held else math.nan
        methods = {method: _described(schedules, best) for method, schedules in held.items()}
        return {"methods": methods, "contest": _contest(held) if REPLANNING in held else None}


def judge(
    case: Case, rule: Rule, held_out: list[int], with_baselines: bool, stage: Stage
) -> Operation:
    ruled, unseen = levels_by(rule, case), case.only(held_out)
    found = {RULE: (list(range(len(case.scenarios))), ruled)}
    if with_baselines:
        replanned, foreseen = baselines(unseen, rule, ruled[held_out], stage)
        found |= {REPLANNING: (held_out, replanned), FORESIGHT: (held_out, foreseen)}
    schedules = {}
    for method, (scenarios, levels) in found.items():
        simulation = Simulation(case, scenarios, levels)
        schedules[method] = {
            case.scenarios[n]: simulation.schedule(row) for row, n in enumerate(scenarios)
        }
    return Operation(rule, unseen.scenarios, schedules)


def _figures(schedule: Schedule) -> tuple[float, float, float, bool, float]:
    spill = float(schedule.spill_hm3.sum())
    return schedule.objective, schedule.energy_gwh, spill, schedule.feasible, schedule.violation


def _objectives(schedules: list[Schedule]) -> np.ndarray:
    return np.array([schedule.objective for schedule in schedules])


def _described(schedules: list[Schedule], foresight: float) -> dict[str, Any]:
    mean, worst = float(_objectives(schedules).mean()), min(schedules, key=lambda s: s.objective)
    return {
        "mean_objective": mean,
        "share_of_foresight": mean / float(foresight) if foresight > 0 else None,
        "worst_scenario": worst.scenario,
        "worst_objective": worst.objective,
        "mean_spill_hm3": float(np.mean([float(s.spill_hm3.sum()) for s in schedules])),
        "break_a_limit": sum(not schedule.feasible for schedule in schedules),
        "miss_firm_power": sum(
            any(b.limit == "power_min" for b in s.breaches + s.shortfalls) for s in schedules
        ),
    }


def _contest(held: Mapping[str, list[Schedule]]) -> dict[str, Any]:
    """The rule against replanning, scenario by scenario, by a test that flips the signs."""
    rule, replanning = _objectives(held[RULE]), _objectives(held[REPLANNING])
    lead = np.where(abs(rule - replanning) > _ROUNDING * abs(replanning), rule - replanning, 0)
    p = 1.0
    if len(lead) > 1 and lead.any():
        options = {"permutation_type": "samples", "vectorized": True, "random_state": 0}
        p = float(stats.permutation_test([lead], np.mean, **options).pvalue)
    mean = float(lead.mean())
    return {
        "winner": RULE if mean > 0 else REPLANNING if mean < 0 else None,
        "mean_lead": abs(mean),
        "scenarios_won": int((lead * mean > 0).sum()),
        "p": p,
        "beyond_chance": p < ALPHA,
    }


def count_steps(case: Case) -> int:
    each = sum(len(_radii(case, period)) for period in range(case.periods)) + POLISHING_STEPS
    return each * len(case.batches(_BATCH))


def baselines(case: Case, rule: Rule, ruled: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
    """The end levels of replanning and of foresight, shaped like the rule's own, `ruled`."""
    replanned, foreseen = [], []
    for scenarios in case.batches(_BATCH):
        full = highest_levels(case, scenarios)
        replanned.append(_replan(case.only(scenarios), rule, full, stage, f"replan-{scenarios[0]}"))
        # With their schedules among its starts, foresight is never worse than the other two.
        starts = [full, ruled[scenarios], replanned[-1]]
        polished = polish_from(case, scenarios, starts, stage)[0]
        foreseen.append(finished(case, scenarios, polished, stage).levels)
    return torch.cat(replanned), torch.cat(foreseen)


def _replan(case: Case, rule: Rule, levels: Tensor, stage: Stage, name: str) -> Tensor:
    """Each period plans the rest from the last plan, and only its own part of that is final."""
    rows = list(range(len(levels)))
    for first in range(0, case.periods, _PERIODS_A_ROUND):

        def some_periods(levels: Tensor = levels, first: int = first) -> Round:
            courses: list[Tensor] = []
            for period in range(case.periods)[first : first + _PERIODS_A_ROUND]:
                expected, terms = as_expected(case, rule, period), Terms(past=period)
                polisher = Polisher(expected, rows, stage, terms)
                levels, _, course = polisher.polish(levels, _radii(case, period))
                levels = finished(expected, rows, levels, stage, terms).levels
                courses.append(course[bool(courses) :])
            return Round(levels, levels, torch.cat(courses))

        levels = stage.stored(f"{name}-{first}", some_periods).best
    return levels


def as_expected(case: Case, rule: Rule, period: int) -> Case:
    """With the training means in place of the inflows and prices after this period."""

    def expected(series: Tensor, means: Sequence[float]) -> Tensor:
        later = series.new_tensor(means[period + 1 :]).view(-1, 1, 1)
        return torch.cat([series[: period + 1], later.expand(-1, series.shape[1], 1)])

    river = []
    for place, (plant, own) in enumerate(zip(case.river, rule.plants, strict=True)):
        data = plant.data._replace(inflow=expected(plant.data.inflow, own.mean_inflow))
        if data.price is not None and (prices := rule.prices_at(place)):
            data = data._replace(price=expected(data.price, prices.mean))
        river.append(plant._replace(data=data))
    return replace(case, river=tuple(river))


def _radii(case: Case, period: int) -> list[float]:
    return _THOROUGH if not period or case.periods <= _MOST_THOROUGH_PERIODS else _BRISK
