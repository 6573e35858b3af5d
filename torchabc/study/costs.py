"""Rough times on one core, to decide whether compiling and more processes pay off.

They are constants and not measurements, so that a job is compiled, or not, on every machine alike.
"""

from typing import NamedTuple

# Seconds with an empty cache. Most jobs find a full one, which takes about a fifth of that.
_COMPILE_ENGINE, _COMPILE_VARIANT = 8.0, 0.1
_SHARE_OF_COLD = 0.5
# A kernel takes so long, and a study compiles several side by side.
_COMPILE_KERNEL, _USUAL_COMPILERS = 4.0, 4
# A run of "auto" takes so long for each evaluation, compiled or not.
_AUTO_EVALUATION = 6e-5
# Not measured on a GPU. A CUDA graph takes these shares of a core's eager times, if each of its
# operations takes 2 µs. `torch.compile` leaves a third of them, after a far longer wait.
_GRAPH_STEP, _GRAPH_EVALUATION = 0.5, 0.01
_SAVED_BY_COMPILING, _WAIT_IN_KERNELS = 0.67, 10


class Cost(NamedTuple):
    """Seconds for a problem and the engine together, each as (eager, compiled)."""

    step: tuple[float, float]
    evaluation: tuple[float, float]
    compilation: float
    is_cpu_only: bool = False  # whether the function is computed on the CPU on any device

    def seconds(self, steps: float, evaluations: float, compiled: bool) -> float:
        return steps * self.step[compiled] + evaluations * self.evaluation[compiled]


def benchmark_cost(dim: int, rotated: bool) -> Cost:
    passes = dim * (2 * dim.bit_length() + 2 if rotated else 1)
    fused = 6e-8 + 3e-10 * passes * rotated
    return Cost((9e-4, 2e-6), (2e-7 + 2e-9 * passes, fused), 0.1)


def bbob_cost(dim: int) -> Cost:
    each = 2e-6 + 1e-7 * dim
    return Cost((9e-4, 1e-4), (each, each), 0.0, is_cpu_only=True)


def cec_cost(dim: int, parts: int) -> Cost:
    each = 2e-8 * dim * parts
    return Cost((9e-4 + 1e-4 * parts, 2e-6), (2e-7 + each, 6e-8 + each / 3), 0.2 * parts)


def vector_cost(dim: int) -> Cost:
    """What Waggle's own steps add."""
    return Cost((3e-4, 1e-3), (6e-8 * dim, 5e-8 * dim), 0.0)


def external_seconds(cost: Cost, evaluations: float, compiled: bool) -> float:
    """A library asks for some 30 points at a time."""
    return cost.seconds(evaluations / 30, evaluations, compiled) + 1e-5 * evaluations


def auto_seconds(cost: Cost, evaluations: float) -> float:
    return evaluations * (_AUTO_EVALUATION + cost.evaluation[False])


def compile_wait(variants: int, problems: list[Cost]) -> float:
    cold = _COMPILE_ENGINE + _COMPILE_VARIANT * variants + sum(c.compilation for c in problems)
    return _SHARE_OF_COLD * cold


def graph_seconds(cost: Cost, steps: float, evaluations: float) -> float:
    """As a CUDA graph that is not compiled. Beside that, the kernel's own time hardly counts."""
    return cost.seconds(_GRAPH_STEP * steps, _GRAPH_EVALUATION * evaluations, compiled=False)


def kernel_wait(cost: Cost, compilers: int = _USUAL_COMPILERS) -> float:
    """One kernel's share of the wait for them all, with an empty cache."""
    return (_COMPILE_KERNEL + 4 * cost.compilation) / compilers


def compiling_a_graph_pays(cost: Cost, seconds: float) -> bool:
    return _SAVED_BY_COMPILING * seconds > _WAIT_IN_KERNELS * kernel_wait(cost)
