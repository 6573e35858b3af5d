"""Which engine runs a search: the fused loop, recorded cycles on a GPU, or plain steps."""

import logging

import torch

from torchabc.colony.compiling import (
    compile_for_gpu,
    first_line,
    uncompiled,
    why_torch_cannot_compile,
)
from torchabc.colony.engine import Engine
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.replay import RECORDERS, ReplayingEngine
from torchabc.colony.vector_variant import VectorVariant
from torchabc.fused.engine import FusedEngine
from torchabc.fused.program import trace_program
from torchabc.fused.rehearsal import Disagreement, rehearse
from torchabc.fused.values import Untraceable
from torchabc.fused.whole import with_whole_functions

log = logging.getLogger("torchabc")

_SEQUENTIAL_STEPS = 6  # of a rehearsal, which then sees only so many points


def missing_compiler(device: torch.device) -> str | None:
    """Why `compile=True` cannot work on this device, or None if it can."""
    if device.type != "cpu":
        return why_torch_cannot_compile(device)
    try:
        import numba
    except ImportError as error:
        return f"Numba could not be imported ({first_line(error)})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None


def can_compile(device: torch.device) -> bool:
    reason = missing_compiler(device)
    if reason:
        log.warning("Running eagerly: %s.", reason)
    return reason is None


def make_engine(
    options: SearchOptions,
    objective: Objective | None,
    constraints: Objective | None,
    may_trace: bool = True,
) -> Engine:
    """`may_trace` says that only the search runs, so what a function reads stays as it is."""
    if options.compile and options.device.type == "cpu":
        try:
            return loop_engine(options, objective, constraints, may_trace)
        except Untraceable as reason:
            log.warning("Running eagerly: %s.", reason)
            return Engine(options, objective, constraints)
    kind = ReplayingEngine if options.device.type in RECORDERS else Engine
    return kind(options, objective, constraints, compile_for_gpu if options.compile else uncompiled)


def loop_engine(
    options: SearchOptions,
    objective: Objective | None,
    constraints: Objective | None,
    may_trace: bool = True,
) -> Engine:
    from torchabc.fused.cpu.engine import LoopEngine
    from torchabc.fused.cpu.step import LoopLayout
    from torchabc.fused.cpu.vector_engine import FusedVectorEngine

    if isinstance(options.variant, VectorVariant):
        return FusedVectorEngine(options, objective, constraints)
    program = trace_program(options, LoopLayout.of(options), objective, constraints)
    if may_trace:
        try:
            whole = with_whole_functions(program, objective, constraints)
            if whole is not program:
                return _rehearsed(LoopEngine(options, objective, constraints, whole))
        except Untraceable as reason:
            log.info("Python calls the function between compiled steps: %s.", reason)
    return _rehearsed(LoopEngine(options, objective, constraints, program))


def _rehearsed(engine: FusedEngine) -> FusedEngine:
    """On a CPU, the tests vouch for our own code."""
    if engine.has_traced_users_code:
        try:
            rehearse(engine, _SEQUENTIAL_STEPS if engine.options.sequential else 2)
        except Disagreement as reason:
            raise Untraceable(f"the compiled code is not used, because {reason}") from None
        except Exception as error:  # the search raises it too, if it meets the same
            if engine.program.has_whole_functions:
                raise Untraceable(f"trying it raised {first_line(error)}") from None
    return engine
