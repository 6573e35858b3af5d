"""The ways in which this machine can run a search."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torchabc.colony.compiling import Compiler, compile_for_gpu, uncompiled
from torchabc.colony.engine import Engine
from torchabc.colony.hive import Best
from torchabc.colony.replay import ReplayingEngine
from torchabc.colony.state import new_state
from torchabc.optimize.arguments import check_options
from torchabc.optimize.engines import loop_engine, missing_compiler
from torchabc.optimize.functions import make_objectives

CPU = torch.device("cpu")


class Outcome(NamedTuple):
    best: Best
    evals_a_second: float  # in the second half of the budget, when all is compiled and recorded


class Path(NamedTuple):
    name: str
    device: torch.device
    make_engine: Callable[..., Engine]
    missing: str | None = None  # why it cannot run here
    slow_to_compile: bool = False

    @torch.no_grad()
    def run(self, problem: Any, **arguments: Any) -> Outcome:
        options = check_options(problem, device=self.device, **arguments)
        engine = self.make_engine(options, *make_objectives(problem, options))
        state, times = new_state(options), []
        halfway = options.cycle_end_after(options.max_evals // 2)
        for until in (halfway, options.max_evals):
            while state.evals < until:
                engine.advance(state, until)
            state.hive.leader.cpu()  # waits for the device
            times.append(time.perf_counter())
        if isinstance(engine, ReplayingEngine) and not engine.replays:
            raise RuntimeError("no cycle was replayed")
        evals = options.runs * (options.max_evals - halfway)
        return Outcome(state.hive.best, evals / (times[1] - times[0]))


EAGER = Path("CPU, eager", CPU, Engine)


def cpu_paths() -> list[Path]:
    return [EAGER, Path("CPU, fused", CPU, loop_engine, missing_compiler(CPU))]


def gpu_paths(device: torch.device) -> list[Path]:
    def replaying(compiler: Compiler) -> Callable[..., Engine]:
        return lambda *arguments: ReplayingEngine(*arguments, compiler=compiler)  # type: ignore[misc]

    compiled = replaying(compile_for_gpu)
    return [
        Path("GPU, eager", device, Engine),
        Path("GPU, replayed", device, replaying(uncompiled)),
        Path("GPU, compiled and replayed", device, compiled, missing_compiler(device), True),
    ]
