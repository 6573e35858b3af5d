"""An engine with its history, and the result of the two."""

import torch

from torchabc.colony.engine import Engine
from torchabc.colony.objective import Objective
from torchabc.colony.ranking import Scores, best_index, reported
from torchabc.colony.settings import Settings
from torchabc.optimize.history import Recording
from torchabc.optimize.result import BestRun, History, Result, describe_failures


class Search:
    def __init__(
        self,
        settings: Settings,
        objective: Objective | None = None,
        constraints: Objective | None = None,
        with_activity: bool = False,
    ) -> None:
        self.settings = settings
        self.engine = Engine(settings, objective, constraints)
        self.recording = Recording(self.engine, with_activity)

    def result(self, unfinished: str = "The search is still running.") -> Result:
        engine, settings = self.engine, self.settings
        if engine.hive is None:
            raise RuntimeError("there is no result before the first points have been evaluated")
        x, scores = engine.hive.best
        x = x[:, 0].clone()
        trace = self.recording.trace(up_to_now=True)
        value = settings.sign * reported(scores.value[:, 0])
        violation = trace.violation[:, -1].clone()
        used = engine.used[:, 0].clone()
        run = int(best_index(Scores(scores.value[:, 0], violation)))
        reason = self._reason() or unfinished
        return Result(
            x=x,
            fun=value,
            violation=violation,
            nfev=used.fill_(engine.evals) if settings.target is None else used,
            success=value.isfinite() & (violation == 0),
            seeds=list(settings.seeds),
            message=" ".join([reason, *describe_failures(value, violation)]),
            history=History(torch.tensor(trace.evals, device=x.device), *trace[1:3]),
            best=BestRun(x[run], value[run], violation[run], run),
        )

    def _reason(self) -> str | None:
        stopped = self.engine.stopped()
        runs, reached = len(self.settings.seeds), 0 if stopped is None else int(stopped.mask.sum())
        if reached == runs:
            return "Every run reached the target."
        if self.engine.evals < self.settings.max_evals:
            return None
        spent = f"The budget of {self.settings.max_evals} evaluations is spent."
        return spent if stopped is None else f"{spent} {reached} of {runs} runs reached the target."
