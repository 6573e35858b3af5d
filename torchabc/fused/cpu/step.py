"""How the CPU's loop holds a step: a few bees to a vector register, and all else in memory."""

import contextlib
from collections.abc import Iterator

import torch

from torchabc.fused.code import Array, Code
from torchabc.fused.cpu import vector_math
from torchabc.fused.cpu.machine_code import vector_lanes
from torchabc.fused.step import Layout, Step
from torchabc.fused.values import Value

# Several registers at once give the processor work while one of them waits for its chain.
_CHAINED_LANES = 16
# The candidates of all runs wait between `ask` and `tell`. Scores are needed for one run at a time.
_OF_EACH_RUN = ("source", "coordinate", "value", "strategy")
_OF_ONE_RUN = ("score", "excess", "noise")


class LoopCode(Code):
    def library(self, name: str, *doubles: Value) -> Value:
        if name in vector_math.FUNCTIONS:
            return vector_math.FUNCTIONS[name](self, *doubles)
        return super().library(name, *doubles)


class LoopLayout(Layout):
    most_work_whole = 6000
    calls_numba = True

    @property
    def padded_bees(self) -> int:
        return 1 if self.bees == 1 else -(-self.bees // _CHAINED_LANES) * _CHAINED_LANES

    def step(self, chained: bool = False) -> Step:
        lanes = 1 if self.bees == 1 else _CHAINED_LANES if chained else vector_lanes()
        return _LoopStep(self, LoopCode(lanes))


class _LoopStep(Step):
    @contextlib.contextmanager
    def each_bee(self) -> Iterator[Value]:
        code, count = self.code, self.code.argument(1)
        with code.loop(count, code.lanes) as first, code.using(code.counting(first) < count):
            yield code.counting(first)

    @contextlib.contextmanager
    def each_winner(self) -> Iterator[Value]:
        with self.code.loop(self.code.argument(1)) as winner:
            yield self.code.state("winners", torch.int64)[winner]

    def per_bee(self, name: str, dtype: torch.dtype) -> Array:
        if name in _OF_EACH_RUN:
            return self.of_run(name, dtype, self.layout.padded_bees)
        if name in _OF_ONE_RUN:
            return self.code.state(name, dtype)
        return self.code.scratch(self.layout.padded_bees, dtype, name)

    def draws(self, count: int) -> list[Array]:
        """The third argument is the first bee, since each sequential bee has its own place."""
        size = self.layout.bees + self.layout.bees % 2
        first = self.code.state("draws", torch.float64).from_(
            self.code.argument(2) * (count * size)
        )
        return [first.from_(slot * size) for slot in range(count)]

    def counters(self, name: str, dtype: torch.dtype, size: int) -> Array:
        return self.of_run(name, dtype, size)
