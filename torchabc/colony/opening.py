"""The first population."""

import torch
from torch import Tensor

from torchabc.colony.hive import Hive, new_hive, take_rows
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores, best_first, comparable
from torchabc.colony.streams import Stream


def first_point_sets(options: SearchOptions) -> list[Tensor]:
    shape = options.runs, options.sources, options.dim
    stream = Stream(options.seeds, "first", options.sources, options.dim, options.device, 1)
    uniform = torch.stack(stream.at(0), dim=1).view(shape)
    sets = [options.space.spread(unit) for unit in options.variant.first_points(uniform)]
    if options.x0 is not None:
        sets[0][:, : options.x0.shape[1]] = options.x0
    return sets


def admit(hive: Hive | None, points: Tensor, raw: Scores) -> Hive:
    """The hive of the best sources among `points` and the earlier sets."""
    scores = comparable(Scores(raw.value.contiguous(), raw.violation))
    if hive is None:
        return new_hive(points.clone(memory_format=torch.contiguous_format), scores)
    pairs = zip(hive.scores, scores, strict=True)
    pooled = Scores(*(torch.cat(pair, 1) for pair in pairs if pair[0] is not None))  # type: ignore[arg-type]
    kept = best_first(pooled)[:, : points.shape[1]]
    return new_hive(take_rows(torch.cat([hive.x, points], 1), kept), pooled.gather(kept))
