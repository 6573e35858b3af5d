"""Guards the tracing of users' code, which must do the same at every call."""

import pickle
import random
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchabc.colony.compiling import first_line
from torchabc.fused.values import Untraceable

Traced = TypeVar("Traced")


def traced(what: str, write: Callable[[], Traced], pure: bool) -> Traced:
    """The pieces that `write` makes, or `Untraceable` with a message about `what`.

    Users' code is traced twice: it must do the same both times, or one draw of a random number of
    its own would be frozen into the piece.
    """
    try:
        generators = None if pure else _global_generators()
        pieces = write()
        if not pure and not (_same(pieces, write()) and generators == _global_generators()):
            raise Untraceable("it does not do the same at every call")
    except Exception as error:  # the eager path raises it again, if it is the code's own fault
        if pure and not isinstance(error, Untraceable):
            raise
        raise Untraceable(f"{what} cannot be compiled, because {_reason(error)}") from None
    return pieces


def _global_generators() -> tuple[Any, ...]:
    """Two draws, of a coin for example, may agree by chance. These states then still differ."""
    return (
        random.getstate(),
        pickle.dumps(np.random.get_state()),
        torch.get_rng_state().numpy().tobytes(),
    )


def _reason(error: Exception) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    return f"tracing it raised {type(error).__name__}: {first_line(error)}"


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor):
        return one.numpy().tobytes() == other.numpy().tobytes()
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(_same, one, other))
    return bool(one == other)
