"""Checks the arguments that all studies share."""

from typing import Any

from torchabc.checks import check_flag, check_path, check_whole
from torchabc.colony.streams import derive_seeds
from torchabc.optimize.devices import resolve_device
from torchabc.optimize.engines import kernel_setting
from torchabc.optimize.options import check_seed
from torchabc.optimize.watchers import on_terminal
from torchabc.processes import check_workers
from torchabc.study.batching import Execution
from torchabc.study.job import Job, StudyProblem, label_algorithms
from torchabc.study.ranks import Ranks

MOST_RUNS = 1_000_000  # of each algorithm on a function or case, over all its scenarios


def make_job(
    problems: list[StudyProblem], algorithms: Any, runs: int, seed: int, device: Any
) -> Job:
    groups = max(len(problem.groups) for problem in problems)
    seeds = derive_seeds(check_seed(seed), check_whole("runs", runs, 1, MOST_RUNS // groups))
    kernel_setting()  # a wrong one is refused before any work
    device = Ranks.from_environment().claim_device(resolve_device(device))
    return Job(problems, label_algorithms(algorithms), seeds, device)


def make_execution(out: Any, workers: Any, compile: Any, progress: Any) -> Execution:
    return Execution(
        None if out is None else check_path("out", out, folder=True),
        None if workers is None else check_workers(workers),
        None if compile is None else check_flag("compile", compile),
        on_terminal() if progress is None else check_flag("progress", progress),
    )
