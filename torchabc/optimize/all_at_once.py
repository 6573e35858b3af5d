"""A user's function of all runs' points."""

import re
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchabc.colony.compiling import Compiler, compiled_copy
from torchabc.colony.objective import Objective, Stopped
from torchabc.colony.ranking import Scores
from torchabc.colony.streams import Draws
from torchabc.optimize.long_functions import Measured
from torchabc.optimize.returned import ValueReader

HINT = "If it takes one point at a time, pass vectorized=False."
_FLOAT32_HINT = "If it holds float32 tensors, as an nn.Module does, pass dtype=torch.float32."


class AllAtOnce(Objective):
    _has_worked = False

    def __init__(
        self,
        function: Callable[..., Any],
        read: ValueReader,
        args: tuple[Any, ...] = (),
        measure: bool = False,
    ) -> None:
        self._read, self._args, self.torch_code = read, args, (function, args)
        self._measured = Measured(function, read.name)
        self._function = self._measured if measure else function

    def compiled(self, compiler: Compiler) -> Self:
        twin = compiled_copy(self, lambda _: self._measured.compiled(compiler), "_function")
        twin.replayable = True  # compiling is the user's word that the function is pure
        return twin

    def score_points(
        self, points: Tensor, noise: Draws = (), stopped: Stopped | None = None
    ) -> Scores:
        if stopped is not None:
            points = stopped.stand_in(points)
        try:
            returned = self._function(points, *self._args)
        except Exception as error:
            if not self._has_worked:
                mixed = re.search("(?s)(?=.*[Dd]ouble)(?=.*[Ff]loat)", str(error))
                hint = _FLOAT32_HINT if mixed and points.dtype == torch.float64 else HINT
                shape = list(points.shape)
                error.add_note(f"{self._read.name} got a tensor {shape}, [runs, points, D]. {hint}")
            raise
        self._has_worked = True
        return Scores(self._read(returned, points))
