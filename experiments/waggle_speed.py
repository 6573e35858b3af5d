"""Waggle's evaluations a second on one core beside its peers', and how its cost grows."""

import os
import statistics
import time
from collections.abc import Callable

os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy starts its threads

import numpy as np
import torch
from common import in_new_process, print_table
from optimisers import PEERS, Task

import torchabc

DIM, BUDGET, ROUNDS = 30, 30_000, 5
BOX = np.array([(-5.12, 5.12)] * DIM)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]
TURN_TENSOR = torch.from_numpy(TURN)


def in_numpy(x: np.ndarray) -> np.ndarray:
    z = x @ TURN
    return (z * z - 10 * np.cos(2 * np.pi * z) + 10).sum(-1)


def in_torch(x: torch.Tensor) -> torch.Tensor:
    z = x @ TURN_TENSOR
    return (z * z - 10 * torch.cos(2 * torch.pi * z) + 10).sum(-1)


def waggle(fun: Callable, runs: int, compile: bool) -> Callable[[], int]:
    options = {"algorithm": "waggle", "runs": runs, "max_evals": BUDGET, "compile": compile}
    return lambda: int(torchabc.minimize(fun, BOX, **options).nfev.sum())


def peer(name: str) -> Callable[[], int]:
    def job() -> int:
        task = Task(in_numpy, BOX, BUDGET, -1)
        PEERS[name]([task])
        return BUDGET - task.left

    return job


def speeds() -> None:
    built_in = torchabc.benchmarks.get("rastrigin", DIM, shift=True, rotate=True)
    jobs = {name: peer(name) for name in PEERS}
    for name, fun, runs in (
        ("Waggle, a torch function, 25 runs", in_torch, 25),
        ("Waggle, the built-in function, 25 runs", built_in, 25),
        ("Waggle, a torch function, one run", in_torch, 1),
    ):
        jobs |= {name + ", compiled" * flag: waggle(fun, runs, flag) for flag in (False, True)}
    rates: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + ROUNDS):  # by turns; the first round warms up
        for name, job in jobs.items():
            started = time.perf_counter()
            rates[name].append(job() / (time.perf_counter() - started))
    median = {name: statistics.median(each[1:]) for name, each in rates.items()}
    usual = median["SciPy's DE"]
    rows = ([name, f"{rate / 1e3:,.0f}", f"{rate / usual:.1f}"] for name, rate in median.items())
    print_table("Speed", ["", "Thousands a second", "Ratio to SciPy's DE"], rows)


def cost(runs: int, dim: int) -> list[object]:
    seconds, megabytes = in_new_process(
        f"problem, started = torchabc.benchmarks.get('sphere', {dim}), time.perf_counter()\n"
        f"torchabc.minimize(problem, algorithm='waggle', runs={runs}, max_evals=5000)\n"
        "seconds = time.perf_counter() - started"
    )
    return [runs, dim, f"{seconds:.2f}", f"{megabytes:.0f}"]


torch.set_num_threads(1)
speeds()
sizes = [(25, 30), (250, 30), (1000, 30), (10, 100), (10, 500), (10, 5000)]
print_table("Growth", ["Runs", "D", "s", "Peak, MB"], (cost(*size) for size in sizes))
