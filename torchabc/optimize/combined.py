"""Objectives that are made of others."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torchabc.colony.compiling import Compiler
from torchabc.colony.log_scale import LogScale
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.optimize.one_by_one import OneByOne, running


class _Combined(Objective):
    def __init__(self, *inner: Objective) -> None:
        self.inner, first = inner, inner[0]
        self.noisy, self.has_limits, self.identity = first.noisy, first.has_limits, first.identity
        self.replayable = all(part.replayable for part in inner)
        codes = tuple(part.torch_code for part in inner)
        self.torch_code = None if any(code is None for code in codes) else codes

    def compiled(self, compiler: Compiler) -> Self:
        twin = copy.copy(self)
        twin.inner = tuple(
            part if part.by_terms else part.compiled(compiler) for part in self.inner
        )
        twin.replayable = all(part.replayable or part.by_terms for part in twin.inner)
        return twin


class Summed(_Combined):
    """The violations of several constraints."""

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        parts = (part.score_points(points.clone(), (), stopped).value for part in self.inner)
        return Scores(functools.reduce(torch.add, parts))


class OnlyFeasible(_Combined):
    """Calls the function only where the constraints hold. Elsewhere its value is the worst."""

    def __init__(self, function: OneByOne, constraints: Objective, sign: int) -> None:
        super().__init__(function, constraints)
        self._function, self._worst, self.has_limits = function, sign * math.inf, True

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        violation = self.inner[1].score_points(points.clone(), (), stopped).value
        wanted = running(points, stopped) & (violation == 0)
        values = self._function.score_some(points, wanted)
        return Scores(values.masked_fill(~wanted, self._worst), violation)


class InUsersUnits(_Combined):
    def __init__(self, part: Objective, scale: LogScale) -> None:
        super().__init__(part)
        # Never traced: another exponential would evaluate another point than is reported.
        self._scale, self.torch_code = scale, None

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        if stopped is not None:
            stopped = Stopped(stopped.mask, self._scale.to_user(stopped.best))
        return self.inner[0].score_points(self._scale.to_user(points), noise, stopped)


def one_by_one_parts(*parts: Objective | None) -> Iterator[OneByOne]:
    for part in parts:
        if isinstance(part, OneByOne):
            yield part
        elif part is not None:
            yield from one_by_one_parts(*part.inner)
