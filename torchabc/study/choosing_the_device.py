"""Whether a study with the device "auto" should leave the GPU alone.

A small study ends on the CPU before the GPU's kernels have been compiled. The estimates are those
of `costs`, so the choice is the same whenever a job is resumed on the same machine.
"""

import dataclasses

from torchabc.study import batching
from torchabc.study.batching import WORKER_START_SECONDS, Cell
from torchabc.study.costs import compile_wait, graph_seconds, kernel_wait
from torchabc.study.job import Job


def cpu_ends_sooner(job: Job, compile: bool | None, workers: int | None) -> bool:
    """Whether a job on the CPU ends sooner than on a GPU. That is unknown for users' code.

    `compile` and `workers` are the user's choices, if any.
    """
    if job.has_users_code:
        return False
    cells = batching.survey(job)
    on_cpu = [cell for cell in cells if job.needs_no_gpu(cell.rows)]
    on_gpu = [cell for cell in cells if not job.needs_no_gpu(cell.rows)]
    with_gpu = _cpu_seconds(job, on_cpu, compile, workers)
    with_gpu += sum(_gpu_seconds(job, cell, compile, len(on_gpu)) for cell in on_gpu)
    return _cpu_seconds(job, cells, compile, workers) <= with_gpu


def _cpu_seconds(job: Job, cells: list[Cell], compile: bool | None, workers: int | None) -> float:
    if not cells:
        return 0.0
    times = []
    for compiled in (False, True) if compile is None else (compile,):
        total = batching.seconds(job, cells, compiled) or 0.0
        count = workers or batching.paying_workers(
            dataclasses.replace(job, compile=compiled), cells
        )
        seconds = total / count
        if count > 1:
            seconds += WORKER_START_SECONDS
        if compiled:
            costs = [problem.cost for problem in job.problems if problem.cost]
            seconds += compile_wait(len(job.algorithms), costs)
        times.append(seconds)
    return min(times)


def _gpu_seconds(job: Job, cell: Cell, compile: bool | None, kernels: int) -> float:
    """As a CUDA graph, or as one of so many kernels, beside whose wait the run hardly counts."""
    cost = job.problems[cell.rows.problem].cost
    assert cost is not None
    options = cell.options
    steps = options.max_evals / options.bees
    graph = graph_seconds(cost, steps, cell.rows.stop * options.max_evals)
    if compile is False or batching.why_no_kernel(job, cell):
        return graph
    wait = kernel_wait(cost, min(kernels, batching.compilers_at_once()))
    return wait if compile else min(graph, wait)
