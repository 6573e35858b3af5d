"""An engine with its state, and the result of the two."""

import torch

from torchabc.colony.history import Trace
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores, best_index, reported
from torchabc.colony.state import new_state
from torchabc.optimize.engines import make_engine
from torchabc.optimize.result import BestRun, History, Result, describe_failures


class Search:
    def __init__(
        self,
        options: SearchOptions,
        objective: Objective | None = None,
        constraints: Objective | None = None,
        with_activity: bool = False,
    ) -> None:
        self.options = options
        self.engine = make_engine(options, objective, constraints)
        self.state = new_state(options, with_activity)

    def trace(self, up_to_now: bool = False) -> Trace:
        state = self.state
        return state.history.trace(state.evals, state.hive, self.options, up_to_now)

    def result(self, unfinished: str = "The search is still running.") -> Result:
        state, options = self.state, self.options
        x, scores = state.hive.best
        assert state.population is not None
        x = x[:, 0].clone()
        trace = self.trace(up_to_now=True)
        value = options.sign * reported(scores.value[:, 0])
        violation = trace.violation[:, -1].clone()
        used = state.population.used[:, 0].clone()
        run = int(best_index(Scores(scores.value[:, 0], violation)))
        reason = self._reason() or unfinished
        return Result(
            x=x,
            fun=value,
            violation=violation,
            nfev=used.fill_(state.evals) if options.target is None else used,
            success=value.isfinite() & (violation == 0),
            seeds=list(options.seeds),
            message=" ".join([reason, *describe_failures(value, violation)]),
            history=History(torch.tensor(trace.evals, device=x.device), *trace[1:3]),
            best=BestRun(x[run], value[run], violation[run], run),
        )

    def _reason(self) -> str | None:
        stopped = self.engine.stopped(self.state)
        runs, reached = self.options.runs, 0 if stopped is None else int(stopped.mask.sum())
        if reached == runs:
            return "Every run reached the target."
        if self.state.evals < self.options.max_evals:
            return None
        spent = f"The budget of {self.options.max_evals} evaluations is spent."
        return spent if stopped is None else f"{spent} {reached} of {runs} runs reached the target."
