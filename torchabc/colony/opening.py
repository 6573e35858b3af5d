"""The first population."""

import torch
from torch import Tensor

from torchabc.colony.hive import Hive, new_hive, take_rows
from torchabc.colony.ranking import Scores, best_first, comparable
from torchabc.colony.settings import Settings
from torchabc.colony.streams import Stream


def first_point_sets(settings: Settings) -> list[Tensor]:
    shape = len(settings.seeds), settings.sources, settings.dim
    stream = Stream(settings.seeds, "first", settings.sources, settings.dim, settings.device, 1)
    uniform = torch.stack(stream.at(0), dim=1).view(shape)
    sets = [settings.space.spread(unit) for unit in settings.variant.first_points(uniform)]
    if settings.x0 is not None:
        sets[0][:, : settings.x0.shape[1]] = settings.x0
    return sets


def admit(hive: Hive | None, points: Tensor, raw: Scores) -> Hive:
    """The hive of the best sources among `points` and the earlier sets."""
    scores = comparable(raw)
    if hive is None:
        return new_hive(points.clone(memory_format=torch.contiguous_format), scores)
    pairs = zip(hive.scores, scores, strict=True)
    pooled = Scores(*(torch.cat(pair, 1) for pair in pairs if pair[0] is not None))  # type: ignore[arg-type]
    kept = best_first(pooled)[:, : points.shape[1]]
    return new_hive(take_rows(torch.cat([hive.x, points], 1), kept), pooled.gather(kept))
