"""An engine with its state, and the result of the two."""

import dataclasses
import logging

import torch
from torch import Tensor

from torchabc.colony.history import Trace
from torchabc.colony.objective import Objective
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores, best_index, reported
from torchabc.colony.state import new_state
from torchabc.optimize.combined import one_by_one_parts
from torchabc.optimize.engines import make_engine
from torchabc.optimize.one_by_one import OneByOne
from torchabc.optimize.result import BestRun, History, Result, describe_failures

log = logging.getLogger("torchabc")

_UNTRUE = (
    "DO NOT TRUST {} of {} runs: your function or constraints give their best points other values"
    " than the compiled copy did. Something that they read has changed during the search, or they"
    " are very sensitive to rounding. Run again with compile=False."
)


class Search:
    def __init__(
        self,
        options: SearchOptions,
        objective: Objective | None = None,
        constraints: Objective | None = None,
        with_activity: bool = False,
        may_trace: bool = True,
    ) -> None:
        self.options = options
        self.engine = make_engine(options, objective, constraints, may_trace)
        self.state = new_state(options, with_activity)

    def trace(self, up_to_now: bool = False) -> Trace:
        return self.state.trace(self.options, up_to_now)

    def whole_trace(self) -> Trace:
        """Up to the end of the budget. A search whose runs have all stopped stays as it is."""
        ahead, history = dataclasses.replace(self.state), self.state.history
        for mark in history.marks[history.reached(ahead.evals) :]:
            ahead.evals = mark
            ahead.record(self.options)
        return ahead.trace(self.options, up_to_now=False)

    def result(self, unfinished: str = "The search is still running.") -> Result:
        state, options = self.state, self.options
        x, scores = state.hive.best
        assert state.population is not None
        x = options.in_users_units(x)[:, 0].clone()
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
            nfev=used if options.stops_early else used.fill_(state.evals - options.skipped),
            success=value.isfinite() & (violation == 0),
            seeds=list(options.seeds),
            message=" ".join([reason, *describe_failures(value, violation)]),
            history=History(torch.tensor(trace.evals, device=x.device), *trace[1:3]),
            best=BestRun(x[run], value[run], violation[run], run),
        )

    def verified(self, result: Result) -> Result:
        """The result, with a loud word if a traced function has changed during the search."""
        wrong = self.engine.untrue_runs(self.state)
        if wrong is None or not wrong.any():
            return result
        warning = _UNTRUE.format(int(wrong.sum()), len(wrong))
        log.warning("%s", warning)
        message = f"{result.message} {warning}"
        return dataclasses.replace(result, success=result.success & ~wrong, message=message)

    def one_by_one_parts(self) -> list[OneByOne]:
        return list(one_by_one_parts(self.engine.objective, self.engine.constraints))

    def remembered(self) -> dict[str, Tensor]:
        """What `remember=True` has kept, under its names in a checkpoint."""
        return {
            f"remembered.{number}.{name}": tensor
            for number, part in enumerate(self.one_by_one_parts())
            for name, tensor in part.remembered().items()
        }

    def _reason(self) -> str | None:
        options, stopped = self.options, self.engine.stopped(self.state)
        runs, reached = options.runs, int(self.engine.at_target(self.state).sum())
        idle = 0 if stopped is None else int(stopped.mask.sum()) - reached
        if reached == runs:
            return "Every run reached the target."
        parts = []
        if reached + idle < runs:
            if self.state.evals < options.max_evals:
                return None
            parts.append(f"The budget of {options.budget} evaluations is spent.")
        if options.target is not None:
            parts.append(f"{reached} of {runs} runs reached the target.")
        if idle:
            parts.append(
                f"{idle} of {runs} runs ran out of patience, after {options.patience} evaluations"
                " without a better point."
            )
        return " ".join(parts)
