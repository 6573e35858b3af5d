"""Auto at every budget, from a guess, on a cluster of atoms, and its time.

Usage: auto_scores.py budgets [D ...] | figure | others
`figure` draws docs/figures/budgets.png from what `budgets` has saved.
"""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator

os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy starts its threads

import numpy as np
import pygmo
from common import OUT, print_table
from matplotlib.axes import Axes
from optimisers import Task, annealing, auto, bipop, colony, jso, pycma, slsqp
from scores import bbob_shares

import torchabc
from torchabc.reports.drawing import colour, draw

BUDGETS, DIMS, INSTANCES = (30, 100, 300, 1000, 10_000), (3, 10, 20), range(1, 4)
CONTENDERS = {"Auto": auto, "Waggle": colony("waggle"), "SLSQP, restarted": slsqp}
CONTENDERS |= {"dual_annealing": annealing, "BIPOP-CMA-ES": bipop, "jSO": jso}


def budgets(dim: int) -> None:
    shares = {}

    def row(name: str) -> list[str]:
        shares[name] = [
            bbob_shares(CONTENDERS[name], dim, n * dim, INSTANCES).tolist() for n in BUDGETS
        ]
        (OUT / f"budgets-{dim}.json").write_text(json.dumps(shares))
        return [name, *(f"{np.mean(each):.3f}" for each in shares[name])]

    OUT.mkdir(parents=True, exist_ok=True)
    print_table(f"BBOB, D = {dim}", ["", *(f"{n:,} D" for n in BUDGETS)], map(row, CONTENDERS))


def figure() -> None:
    def panel(dim: int, axes: Axes) -> None:
        shares = json.loads((OUT / f"budgets-{dim}.json").read_text())
        for place, (name, row) in enumerate(shares.items()):
            line = {"color": colour(place), "linewidth": 1.2 if place else 2.6, "label": name}
            axes.plot(BUDGETS, np.mean(row, axis=1), marker=".", **line)
        axes.set(title=f"D = {dim}", xscale="log", ylim=(0, 1), ylabel="share of targets hit")
        axes.set_xticks(BUDGETS, [f"{n:,}" for n in BUDGETS])
        axes.set_xlabel("budget, in evaluations a variable")

    panels = [lambda axes, dim=dim: panel(dim, axes) for dim in DIMS]
    (OUT / "budgets.png").write_bytes(draw("", "", panels, shared_legend=True).png)


def warm_start(seed: int) -> list[int]:
    """A rotated ellipsoid of condition 100, with a guess that is 0.1 off in each variable."""
    generator, box = np.random.default_rng(seed), np.array([(-100.0, 100.0)] * 20)
    turn, centre = np.linalg.qr(generator.normal(size=(20, 20)))[0], generator.uniform(-50, 50, 20)
    weights, x0 = np.logspace(0, 2, 20), centre + 0.1 * generator.normal(size=20)

    def ellipsoid(x: np.ndarray) -> np.ndarray:
        return (weights * ((np.asarray(x) - centre) @ turn) ** 2).sum(-1)

    given = {"x0": x0, "target": 1e-6, "seed": seed}
    ours = [torchabc.minimize(ellipsoid, box, algorithm=a, **given) for a in ("auto", "waggle")]
    pycma([task := Task(ellipsoid, box, 100_000, 1e-6)], x0, sigma=0.1 / 200)
    return [*(int(result.nfev) for result in ours), 100_000 - task.left]


def atoms(contender: Callable) -> float:
    cluster = pygmo.problem(pygmo.lennard_jones(10))
    box = np.array(cluster.get_bounds()).T
    energies = lambda points: [cluster.fitness(x)[0] for x in points]  # noqa: E731
    contender(tasks := [Task(energies, box, 20_000, -29.0) for _ in range(11)])
    return statistics.median(task.best for task in tasks)


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2).sum(1)


def rastrigin(x: np.ndarray) -> np.ndarray:
    z = x + 0.3 * np.roll(x, 1, 1)
    return (z * z - 10 * np.cos(2 * np.pi * z) + 10).sum(1)


def time_rows() -> Iterator[list[str]]:
    def seconds(contender: Callable, function: Callable, dim: int, budget: int) -> float:
        started = time.process_time()
        contender([Task(function, np.array([(-5.0, 5.0)] * dim), budget, -1.0)])
        return time.process_time() - started

    for function in (rosenbrock, rastrigin):
        for dim, budget in ((3, 1000), (3, 10_000), (10, 1000), (10, 10_000), (30, 10_000)):
            pairs = [[seconds(c, function, dim, budget) for c in (auto, pycma)] for _ in range(5)]
            ours, ratio = np.median(pairs, axis=0)[0], np.median(np.divide(*np.transpose(pairs)))
            yield [
                f"{function.__name__}, D = {dim}, {budget:,}",
                f"{ours / budget * 1e6:.0f}",
                f"{ratio:.2f}",
            ]


def others() -> None:
    print_table("CPU time of one run", ["", "µs an evaluation", "times pycma's"], time_rows())
    counts = np.median([warm_start(seed) for seed in range(11)], axis=0).astype(int)
    print_table("Evaluations from a guess", ["", "Auto", "Waggle", "pycma"], [["median", *counts]])
    rivals = {"Auto": auto, "Waggle": colony("waggle"), "dual_annealing": annealing, "pycma": pycma}
    print_table("Ten atoms", ["", "median"], ([n, f"{atoms(c):.2f}"] for n, c in rivals.items()))


match sys.argv[1:]:
    case ["budgets", *dims]:
        for each in dims or DIMS:
            budgets(int(each))
    case ["figure"]:
        figure()
    case ["others"]:
        others()
    case _:
        sys.exit(__doc__)
