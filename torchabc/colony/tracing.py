"""Lets a step choose the form of an operation that suits the compiler."""

from contextvars import ContextVar

import torch

tracing_own_step = ContextVar("tracing_own_step", default=False)


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or tracing_own_step.get()
