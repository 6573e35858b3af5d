"""A rotated function in the fused cycle."""

import torch
from torch import Tensor

from torchabc.benchmarks.transforms import Layer, turn
from torchabc.colony.formula import Formula
from torchabc.fused.rows import Row, Vectors, row_of
from torchabc.fused.step import Layout, Scorer
from torchabc.fused.terms import formula_on_rows
from torchabc.fused.tracing import Tracer


def fuse_rotated(
    formula: Formula, origin: Tensor, layers: list[Layer], noisy: bool, layout: Layout
) -> Scorer:
    step, dim, dtype = layout.step(chained=True), layout.dim, layout.dtype
    code, tracer = step.code, Tracer(step.code)
    tables = [code.constant(torch.stack(parts)) for parts in zip(*layers, strict=True)]
    centre = code.constant(origin)
    with step.each_bee() as bee:
        here, there = (Vectors(code, dim, dtype) for _ in range(2))
        point = here.filled(Row(lambda j: step.candidate_at(bee, j) - centre[j], dim))
        # The layers come in pairs: one turns the point into `there`, and the next one back.
        with code.loop(len(layers), step=2) as first:
            for number, destination in enumerate((there, here)):
                parts = (table.from_((first + number) * dim) for table in tables)
                layer = Layer(*(tracer.example_row(row_of(p, dim), p.dtype) for p in parts))
                turned = tracer.run(turn, tracer.example_row(point, dtype), layer)
                point = destination.filled(tracer.row(turned))
        noise = (tracer.example(step.noise[bee]),) if noisy else ()
        step.score[bee] = tracer.value(formula_on_rows(formula, layout)(tracer, point, noise))
    return Scorer((code.finish(),))
