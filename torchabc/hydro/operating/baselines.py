"""What a rule is measured against: replanning on the training means, and perfect foresight."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchabc.hydro.model.case import Case
from torchabc.hydro.operating.rule import Rule
from torchabc.hydro.planning import rounds
from torchabc.hydro.planning.polishing import SETTLING, Polisher, highest_levels, radii
from torchabc.study.runner import Round, Stage

# Where periods are many, each changes the plan little, and fewer steps will do.
_THOROUGH = [*radii(1, 1e-4, 40), *radii(3e-5, 1e-8, 10), *SETTLING]
_BRISK, _MOST_THOROUGH_PERIODS = radii(0.3, 1e-8, 16) + SETTLING, 60
_PERIODS_A_ROUND = 6  # between two that are stored
_BATCH = 5000  # plants times periods times scenarios


def count_steps(case: Case) -> int:
    each = sum(len(_radii(case, period)) for period in range(case.periods)) + rounds.POLISHING_STEPS
    return each * len(case.batches(_BATCH))


def baselines(case: Case, rule: Rule, ruled: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
    """The end levels of replanning and of foresight, shaped like the rule's own, `ruled`."""
    replanned, foreseen = [], []
    for scenarios in case.batches(_BATCH):
        full = highest_levels(case, scenarios)
        replanned.append(_replan(case.only(scenarios), rule, full, stage, f"replan-{scenarios[0]}"))
        # With their schedules among its starts, foresight is never worse than the other two.
        starts = [full, ruled[scenarios], replanned[-1]]
        foreseen.append(rounds.polish_from(case, scenarios, starts, stage)[0])
    return torch.cat(replanned), torch.cat(foreseen)


def _replan(case: Case, rule: Rule, levels: Tensor, stage: Stage, name: str) -> Tensor:
    """Each period plans the rest from the last plan, and only its own part of that is final."""
    rows = list(range(len(levels)))
    for first in range(0, case.periods, _PERIODS_A_ROUND):

        def some_periods(levels: Tensor = levels, first: int = first) -> Round:
            courses: list[Tensor] = []
            for period in range(case.periods)[first : first + _PERIODS_A_ROUND]:
                polisher = Polisher(as_expected(case, rule, period), rows, stage, past=period)
                levels, _, course = polisher.polish(levels, _radii(case, period))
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
    for plant, own in zip(case.river, rule.plants, strict=True):
        data = plant.data._replace(inflow=expected(plant.data.inflow, own.mean_inflow))
        if data.price is not None and rule.mean_price is not None:
            data = data._replace(price=expected(data.price, rule.mean_price))
        river.append(plant._replace(data=data))
    return replace(case, river=tuple(river))


def _radii(case: Case, period: int) -> list[float]:
    return _THOROUGH if not period or case.periods <= _MOST_THOROUGH_PERIODS else _BRISK
