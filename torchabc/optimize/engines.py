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

log = logging.getLogger("torchabc")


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


def fused_engine(
    options: SearchOptions, objective: Objective | None, constraints: Objective | None
) -> Engine:
    from torchabc.fused.cpu.engine import LoopEngine
    from torchabc.fused.cpu.step import LoopLayout
    from torchabc.fused.cpu.vector_engine import FusedVectorEngine
    from torchabc.fused.program import trace_program

    if isinstance(options.variant, VectorVariant):
        return FusedVectorEngine(options, objective, constraints)
    program = trace_program(options, LoopLayout.of(options), objective, constraints)
    return LoopEngine(options, objective, constraints, program)


def make_engine(
    options: SearchOptions, objective: Objective | None, constraints: Objective | None
) -> Engine:
    if options.compile and options.device.type == "cpu":
        from torchabc.fused.values import Untraceable

        try:
            return fused_engine(options, objective, constraints)
        except Untraceable as reason:
            log.warning("Running eagerly: %s.", reason)
            return Engine(options, objective, constraints)
    kind = ReplayingEngine if options.device.type in RECORDERS else Engine
    return kind(options, objective, constraints, compile_for_gpu if options.compile else uncompiled)
