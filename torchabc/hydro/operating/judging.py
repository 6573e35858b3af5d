"""A rule and its baselines on the scenarios, and which of them did best."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from torchabc.hydro.model.case import Case
from torchabc.hydro.model.schedule import Schedule, Simulation
from torchabc.hydro.operating.baselines import baselines
from torchabc.hydro.operating.policy import levels_by
from torchabc.hydro.operating.rule import Rule
from torchabc.study.runner import Stage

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
        "miss_firm_power": sum(any(b.limit == "power_min" for b in s.breaches) for s in schedules),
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
