"""An engine with its state, and the result of the two."""

import dataclasses
import logging

from torch import Tensor

from torchabc.colony.evaluator import Evaluator
from torchabc.colony.history import Trace
from torchabc.colony.options import SearchOptions
from torchabc.colony.state import new_state
from torchabc.optimize.engines import make_engine
from torchabc.optimize.one_by_one import OneByOne
from torchabc.optimize.result import Result, make_result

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
        evaluator: Evaluator,
        with_activity: bool = False,
        may_trace: bool = True,
    ) -> None:
        self.options = options
        self.engine = make_engine(options, evaluator, may_trace)
        self.state = new_state(options, with_activity)
        self.seconds: float | None = 0.0  # of its steps; unknown if a checkpoint does not say

    def trace(self, up_to_now: bool = False) -> Trace:
        return self.state.trace(self.options, up_to_now)

    def full_trace(self) -> Trace:
        """Up to the end of the budget. A search whose runs have all stopped stays as it is."""
        ahead, history = dataclasses.replace(self.state), self.state.history
        for mark in history.marks[history.reached(ahead.evals) :]:
            ahead.evals = mark
            ahead.record(self.options)
        return ahead.trace(self.options, up_to_now=False)

    def result(self, unfinished: str = "The search is still running.") -> Result:
        state, options = self.state, self.options
        x = options.in_users_units(state.hive.best.x)[:, 0].clone()
        assert state.population is not None
        used = state.population.used[:, 0].clone()
        used = used if options.stops_early else used.fill_(state.evals - options.skipped)
        trace, reason = self.trace(up_to_now=True), self._reason() or unfinished
        return make_result(x, trace, used, options.seeds, options.sign, reason)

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
        return [part for part in self.engine.evaluator.parts if isinstance(part, OneByOne)]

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
