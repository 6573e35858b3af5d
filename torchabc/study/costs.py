"""Rough times on one core, to decide whether compiling and more processes pay off.

They are constants and not measurements, so that a job is compiled, or not, on every machine alike.
"""

from typing import NamedTuple

# Seconds with a cold cache. Most jobs find a warm one, which takes about a fifth of that.
_COMPILE_ENGINE, _COMPILE_VARIANT = 20.0, 2.0
_SHARE_OF_COLD = 0.5


class Cost(NamedTuple):
    """Seconds for a problem and the engine together, each as (eager, compiled)."""

    step: tuple[float, float]
    evaluation: tuple[float, float]
    compilation: float

    def seconds(self, steps: float, evaluations: float, compiled: bool) -> float:
        return steps * self.step[compiled] + evaluations * self.evaluation[compiled]


def benchmark_cost(dim: int, rotated: bool) -> Cost:
    passes = dim * (2 * dim.bit_length() + 2 if rotated else 1)
    return Cost((9e-4, 1.2e-4), (2e-7 + 2e-9 * passes, 8e-8 + 7e-10 * passes), 4.0)


def cascade_cost(plants: int, periods: int) -> Cost:
    size = plants * periods
    return Cost((9e-4 + 3e-4 * size, 3e-4 + 2e-5 * size), (2e-7 * size, 3e-8 * size), 8.0 * plants)


def compile_wait(variants: int, problems: list[Cost]) -> float:
    cold = _COMPILE_ENGINE + _COMPILE_VARIANT * variants + sum(c.compilation for c in problems)
    return _SHARE_OF_COLD * cold
