"""Guards the tracing of users' code, which must do the same at every call."""

import contextlib
from collections.abc import Callable, Iterator

from torchabc.colony.compiling import first_line
from torchabc.colony.streams import global_generators
from torchabc.fused.code import Piece
from torchabc.fused.tracing import LEAD
from torchabc.fused.values import Untraceable

Lead = tuple[int, int]

_OTHER_LEAD = (5, 7)
_VARIES = "it does not do the same at every call"


@contextlib.contextmanager
def tracing(what: str, pure: bool) -> Iterator[None]:
    """All that goes wrong with users' code becomes `Untraceable`, with a message about `what`."""
    try:
        with contextlib.nullcontext(bool) if pure else global_generators() as have_drawn:
            yield
            if have_drawn():  # two draws, of a coin for example, may agree by chance
                raise Untraceable(_VARIES)
    except Untraceable as reason:
        raise Untraceable(f"{what} cannot be compiled, because {reason}") from None
    except Exception as error:  # the eager path raises it again, if it is the code's own fault
        if pure:
            raise
        cause = f"tracing it raised {type(error).__name__}: {first_line(error)}"
        raise Untraceable(f"{what} cannot be compiled, because {cause}") from None


def traced(write: Callable[[Lead], Piece], pure: bool) -> Piece:
    """Users' code is traced twice, on examples of two sizes, and must do the same both times.

    Otherwise one draw of a random number of its own, or the examples' count, would be frozen.
    """
    if pure:
        return write(LEAD)
    first, second = write(_OTHER_LEAD), write(LEAD)
    if (first.form, first.contents) != (second.form, second.contents):
        raise Untraceable(_VARIES)
    return second
