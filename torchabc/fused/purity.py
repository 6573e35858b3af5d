"""Guards the tracing of users' code, which must do the same at every call."""

from collections.abc import Callable
from typing import TypeVar

from torchabc.colony.compiling import first_line
from torchabc.colony.streams import global_generators
from torchabc.fused.code import Piece
from torchabc.fused.step import Scorer
from torchabc.fused.tracing import LEAD
from torchabc.fused.values import Untraceable

Traced = TypeVar("Traced", Piece, Scorer)
Lead = tuple[int, int]

_OTHER_LEAD = (5, 7)


def traced(what: str, write: Callable[[Lead], Traced], pure: bool) -> Traced:
    """The pieces that `write` makes, or `Untraceable` with a message about `what`.

    Users' code is traced twice, on examples of two sizes. It must do the same both times, or one
    draw of a random number of its own, or the count of the examples, would be frozen into a piece.
    """
    try:
        if pure:
            return write(LEAD)
        with global_generators() as have_drawn:
            first, second = write(LEAD), write(_OTHER_LEAD)
            # Two draws, of a coin for example, may agree by chance.
            if have_drawn() or not _same(first, second):
                raise Untraceable("it does not do the same at every call")
    except Exception as error:  # the eager path raises it again, if it is the code's own fault
        if pure and not isinstance(error, Untraceable):
            raise
        raise Untraceable(f"{what} cannot be compiled, because {_reason(error)}") from None
    return first


def _reason(error: Exception) -> str:
    if isinstance(error, Untraceable):
        return str(error)
    return f"tracing it raised {type(error).__name__}: {first_line(error)}"


def _same(first: Traced, second: Traced) -> bool:
    ones, others = ((t,) if isinstance(t, Piece) else t.pieces for t in (first, second))
    return len(ones) == len(others) and all(map(Piece.same_as, ones, others))
