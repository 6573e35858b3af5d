"""What a batch of runs found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchabc.colony.history import Trace
from torchabc.colony.ranking import Scores, best_index, comparable


class History(NamedTuple):
    """The best so far: `evals` is [K], `fun` and `violation` are [runs, K]."""

    evals: Tensor
    fun: Tensor
    violation: Tensor


class BestRun(NamedTuple):
    x: Tensor
    fun: Tensor
    violation: Tensor
    run: int


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Row k is run k, and values are in the user's own sign.

    Attributes:
        x: The best point of each run, [runs, D].
        fun: Its value, [runs].
        violation: Its violation, [runs]; 0 where it is feasible.
        nfev: The evaluations that each run used.
        success: Whether the best is finite and feasible.
        seeds: `seeds=[result.seeds[k]]` replays run k.
        algorithm: The text form of the algorithm that ran, such as "waggle".
        message: Why the search ended, and what went wrong if anything did.
        history: The best so far, at a bounded number of steps.
        best: The best of all runs.
    """

    x: Tensor
    fun: Tensor
    violation: Tensor
    nfev: Tensor
    success: Tensor
    seeds: list[int]
    algorithm: str
    message: str
    history: History
    best: BestRun

    def __repr__(self) -> str:
        runs, dim = self.x.shape
        good = self.fun[self.success].double()
        lines = [
            f"Result of {runs} run{'s' * (runs > 1)}, D = {dim}: {self.message}",
            f"  algorithm: {self.algorithm}",
            f"  successful: {len(good)} of {runs}",
            f"  evaluations a run: {int(self.nfev.max()):,}",
            f"  best: {float(self.best.fun):.10g} (run {self.best.run})",
        ]
        if len(good) > 1:
            lines.append(f"  median of the successful: {float(torch.quantile(good, 0.5)):.10g}")
        return "\n".join(lines)


def make_result(
    x: Tensor,
    trace: Trace,
    used: Tensor,
    seeds: Sequence[int],
    sign: int,
    algorithm: str,
    reason: str,
) -> Result:
    """The last mark of `trace` is the result. Runs are the better the lower `sign` times it is."""
    value, violation = trace.value[:, -1].clone(), trace.violation[:, -1].clone()
    run = int(best_index(comparable(Scores(sign * value, violation))))
    return Result(
        x=x,
        fun=value,
        violation=violation,
        nfev=used,
        success=value.isfinite() & (violation == 0),
        seeds=list(seeds),
        algorithm=algorithm,
        message=" ".join([reason, *_describe_failures(value, violation)]),
        history=History(torch.tensor(trace.evals, device=x.device), *trace[1:3]),
        best=BestRun(x[run], value[run], violation[run], run),
    )


def _describe_failures(value: Tensor, violation: Tensor) -> list[str]:
    undefined = value.isnan()
    faults = {
        "saw only NaN values": undefined,
        "found no feasible point": ~undefined & (violation > 0),
        "ended on an infinite value": value.isinf() & (violation == 0),
    }
    counts = {fault: int(wrong.sum()) for fault, wrong in faults.items()}
    return [f"{count} of {len(value)} runs {fault}." for fault, count in counts.items() if count]
