"""Records one cycle as a CUDA graph, so that it costs one launch and not hundreds."""

import logging
from collections.abc import Callable

import torch

from torchabc.colony.engine import Engine
from torchabc.colony.nesting import leaves, outline, rebuild

log = logging.getLogger("torchabc")

# Takes a function, records its tensor operations without performing them, and gives their replay.
Recorder = Callable[[Callable[[], None], torch.device], Callable[[], None]]

# Libraries and compilers set themselves up in these cycles, which they cannot do while recording.
WARM_UP_CYCLES = 3


def record_cuda_graph(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.graph(graph, stream=torch.cuda.Stream(device)):
        work()
    return graph.replay


RECORDERS: dict[str, Recorder] = {"cuda": record_cuda_graph}


class Replayer:
    """Advances an engine by recorded cycles where it can, and by single steps where it cannot."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._recorder = RECORDERS.get(engine.settings.device.type)
        self._replay: Callable[[], None] | None = None
        self._warm_at = (
            max(engine.evals, engine.opening_evals) + WARM_UP_CYCLES * engine.cycle_evals
        )
        parts = [part for part in (engine.objective, engine.constraints) if part is not None]
        if self._recorder and not all(part.replayable for part in parts):
            log.warning(
                "No CUDA graph: a replay would skip the function's Python code. If it is a pure"
                " torch function, pass compile=True."
            )
            self._recorder = None

    def advance(self) -> bool:
        """Make one step, or replay one cycle and return true."""
        engine = self._engine
        # The last cycle is stepped: it may be short, and it prepares no further one.
        whole_cycle_ahead = (
            self._recorder is not None
            and engine.between_cycles
            and self._warm_at <= engine.evals < engine.settings.max_evals - engine.cycle_evals
        )
        if whole_cycle_ahead and self._replay is None:
            self._record()
        if not whole_cycle_ahead or self._replay is None:
            engine.step()
            return False
        engine.changing = True
        self._replay()
        engine.evals += engine.cycle_evals
        for stream, steps in engine.streams.items():
            stream.origin += steps
        engine.changing = False
        return True

    def _record(self) -> None:
        assert self._recorder is not None
        engine = self._engine
        # A replay reads and writes fixed addresses, so the state gets tensors of its own.
        state = engine.hive, engine.onlookers
        homes = [tensor.clone() for tensor in leaves(state)]
        engine.hive, engine.onlookers = state = rebuild(outline(state), iter(homes))
        evals = engine.evals

        def cycle() -> None:
            for _ in range(engine.cycle_evals // engine.bees):
                engine.step()
            for home, latest in zip(homes, leaves((engine.hive, engine.onlookers)), strict=True):
                if latest is not home:
                    home.copy_(latest)
            for stream, steps in engine.streams.items():
                stream.move_keys(steps)

        for stream in engine.streams:
            stream.stop_buffering()
        try:
            self._replay = self._recorder(cycle, engine.settings.device)
        except RuntimeError as error:
            reason = str(error).strip().partition("\n")[0]
            log.warning("No CUDA graph: the cycle could not be recorded (%s).", reason)
            self._recorder = None
        finally:
            (engine.hive, engine.onlookers), engine.evals, engine.changing = state, evals, False
            for stream in engine.streams:
                stream.stop_buffering()  # what was drawn while recording was never computed
