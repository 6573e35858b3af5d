"""Users' whole functions in the fused cycle, where tracing them changes nothing but the speed."""

from torchabc.colony.compiling import uncompiled
from torchabc.colony.objective import Objective
from torchabc.fused.effects import without_effects
from torchabc.fused.program import Program
from torchabc.fused.step import Scorer
from torchabc.fused.terms import fuse_whole
from torchabc.fused.values import Untraceable


def with_whole_functions(
    program: Program, objective: Objective | None, constraints: Objective | None
) -> Program:
    """With all its parts inside, or `Untraceable`: what one part changes, another may read."""
    parts = list(zip((objective, constraints), program.scorers, strict=True))
    outside = [part for part, scorer in parts if part and not scorer]
    if not outside:
        return program
    if any(part.torch_code is None for part in outside):
        raise Untraceable("a function must be called from Python")

    def fused(part: Objective | None, is_constraint: bool) -> Scorer | None:
        if part is None:
            return None
        return fuse_whole(part.compiled(uncompiled), is_constraint, program.layout)

    with without_effects(tuple(part.torch_code for part in outside)):
        whole = program._replace(
            objective=program.objective or fused(objective, False),
            constraints=program.constraints or fused(constraints, True),
            has_whole_functions=True,
        )
    if whole.inside.work > program.layout.most_work_whole:
        raise Untraceable("a function is so long that torch's own operations are faster")
    return whole
