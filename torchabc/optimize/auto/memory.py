"""The memory that a run of "auto" needs beside that of its colony."""

from torchabc.optimize.auto.box import MOST_SMOOTH

# SLSQP's workspace holds about this many times n² numbers, for n variables.
_MATRICES_OF_A_DESCENT = 9


def descent_bytes(dim: int, parallel: int, point_bytes: int) -> int:
    """An estimate of the peak, where the evaluation of one point takes `point_bytes`."""
    if dim > MOST_SMOOTH:
        return 0
    descents = max(1, parallel // (dim + 1))
    central_differences = 2 * dim
    return descents * (_MATRICES_OF_A_DESCENT * dim * dim * 8 + central_differences * point_bytes)
