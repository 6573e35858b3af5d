"""A rotation spreads one change over all terms, so each point is evaluated whole."""

import functools
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchabc.benchmarks.transforms import Layer, turn
from torchabc.colony.compiling import Compiler, compiled_copy
from torchabc.colony.formula import Formula, with_noise
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.fused.rows import Row, Vectors, row_of
from torchabc.fused.step import Layout, Scorer
from torchabc.fused.terms import formula_on_rows
from torchabc.fused.tracing import Tracer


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

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        points = points - self._origin
        for layer in self._layers:
            points = self._turn(points, layer)
        return Scores(with_noise(self._evaluate(points), noise))

    def fuse(self, layout: Layout) -> Scorer:
        step, dim, dtype = layout.step(chained=True), layout.dim, layout.dtype
        code, tracer = step.code, Tracer(step.code)
        tables = [code.constant(torch.stack(parts)) for parts in zip(*self._layers, strict=True)]
        centre = code.constant(self._origin)
        with step.each_bee() as bee:
            here, there = (Vectors(code, dim, dtype) for _ in range(2))
            point = here.filled(Row(lambda j: step.candidate_at(bee, j) - centre[j], dim))
            # The layers come in pairs: one turns the point into `there`, and the next one back.
            with code.loop(len(self._layers), step=2) as first:
                for number, destination in enumerate((there, here)):
                    parts = (table.from_((first + number) * dim) for table in tables)
                    layer = Layer(*(tracer.example_row(row_of(p, dim), p.dtype) for p in parts))
                    turned = tracer.run(turn, tracer.example_row(point, dtype), layer)
                    point = destination.filled(tracer.row(turned))
            noise = (tracer.example(step.noise[bee]),) if self.noisy else ()
            step.score[bee] = tracer.value(
                formula_on_rows(self._formula, layout)(tracer, point, noise)
            )
        return Scorer((code.finish(),))
