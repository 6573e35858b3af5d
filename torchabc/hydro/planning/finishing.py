"""Makes polished schedules fit to be carried out."""

from typing import NamedTuple

from torch import Tensor

from torchabc.hydro.model.case import Case
from torchabc.hydro.planning.keeping import keeping_water
from torchabc.hydro.planning.mending import mended
from torchabc.hydro.planning.polishing import USUAL, Terms
from torchabc.study.runner import Stage


class Finished(NamedTuple):
    levels: Tensor
    warnings: list[list[str]]  # for each row
    within_range: Tensor  # the levels before any gave way, at which limits are valued


def finished(
    case: Case, scenarios: list[int], levels: Tensor, stage: Stage, terms: Terms = USUAL
) -> Finished:
    """From end levels [rows, plants, periods]."""
    stage = stage.unseen()
    levels = within_range = mended(case, scenarios, levels, stage, terms)
    if not terms.common:
        levels = mended(case, scenarios, levels, stage, terms._replace(levels_give=True))
    kept, warnings = keeping_water(case, scenarios, levels, stage, terms)
    is_within = (levels == within_range).flatten(1).all(1).view(-1, 1, 1)
    return Finished(kept, warnings, kept.where(is_within, within_range))
