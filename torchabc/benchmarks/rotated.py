"""A rotation spreads one change over all terms, so each point is evaluated whole."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from torch import Tensor

from torchabc.benchmarks.transforms import Layer, turn
from torchabc.colony.compiling import Compiler, compiled_copy
from torchabc.colony.formula import Formula, with_noise
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws

if TYPE_CHECKING:
    from torchabc.fused.step import Layout, Scorer


def _evaluate(x: Tensor, *, formula: Formula) -> Tensor:
    return formula.total(formula.all_terms(x))


class Rotated(Objective):
    replayable = True
    torch_code = ()

    def __init__(self, formula: Formula, origin: Tensor, layers: list[Layer], noisy: bool) -> None:
        self.noisy = noisy
        self._formula, self._origin, self._layers = formula, origin, layers
        self._turn: Callable[..., Tensor] = turn
        self._evaluate: Callable[..., Tensor] = functools.partial(_evaluate, formula=formula)

    def compiled(self, compiler: Compiler) -> Self:
        return compiled_copy(self, compiler, "_turn", "_evaluate")

    def fuse(self, layout: "Layout") -> "Scorer":
        from torchabc.benchmarks.fused import fuse_rotated

        return fuse_rotated(self._formula, self._origin, self._layers, self.noisy, layout)

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        points = points - self._origin
        for layer in self._layers:
            points = self._turn(points, layer)
        return Scores(with_noise(self._evaluate(points), noise))
