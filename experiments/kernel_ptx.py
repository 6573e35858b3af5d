"""Executes the kernel's compiled PTX on a simulated card, and compares it with the CPU's loop.

Each search goes through `minimize`, and all that its checkpoint holds is compared. The exit status
is 1 if a search differs that should not.
"""

import argparse
import runpy
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import triton
from cascades import case_text, random_plants
from common import print_table
from simulated_card import Card, installed

import torchabc
from torchabc import benchmarks, hydro
from torchabc.hydro.search.formulations import Scheduling
from torchabc.optimize.checkpoint import read_checkpoint

SHORT = {"algorithm": "msabc", "runs": 2, "seed": 0, "limit": 10, "max_evals": 5025}
ROUNDED = ("rastrigin", "schwefel226", "ackley", "CEC 2022's F9", "other functions of libdevice")


def valley(x: torch.Tensor) -> torch.Tensor:
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2).sum(-1)


def awkward(x: torch.Tensor, j: torch.Tensor) -> torch.Tensor:
    """With ties, zeros of both signs, NaN and infinity."""
    steps = -(x / 3).round() * (x.abs().sqrt() * 0.7).trunc() + (j // 2 % 3)
    return torch.where(x > 9.5, torch.nan, torch.where(x < -9.5, torch.inf, steps))


def special(x: torch.Tensor) -> torch.Tensor:
    return (x.tanh() + (x.abs() + 1).log() + x.abs() ** 1.5 + x.fmod(0.7)).sum(-1)


def arithmetic(x: torch.Tensor, j: torch.Tensor) -> torch.Tensor:
    """What a compiler might round otherwise: products with sums, quotients, and tiny numbers."""
    tiny = x * torch.finfo(x.dtype).tiny / 64
    whole = (x * 3).long() // (j - 20) % 5 + (j << 2 >> 1) - (x < 0).int()
    limited = x.minimum((x - 1).sqrt()).nan_to_num(0.3).clamp(-2, 2.5) + (x * 1e-3).ceil().sign()
    return (x * 0.1 + x) / 0.7 + 1 / x + (tiny.abs().sqrt() + tiny.floor()) + whole + limited


def searches(folder: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    sphere, box = benchmarks.get("sphere"), {"bounds": [(-10, 10)] * 9}
    yield "the paper's size", sphere, {"runs": 1, "limit": 1500, "max_evals": 150_000}
    for name in benchmarks.NAMES[1:]:
        yield name, benchmarks.get(name, shift=True), {}
    for algorithm in ("abc", "gabc", "mpgabc", "mabc", "abcvss"):
        yield algorithm, sphere, {"algorithm": algorithm}
    for sources in (5, 200, 1024):
        yield f"{sources} sources", sphere, {"sources": sources, "max_evals": 31 * sources + 2}
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "elite_colony.py"))
    yield "ranks and progress", sphere, {"algorithm": example["Narrowing"]()}
    yield "CEC 2022's F9", benchmarks.cec2022(9), {"max_evals": 1025}
    yield "rotated", benchmarks.get("rosenbrock", 70, rotate=True), {"max_evals": 1025}
    for dtype in (torch.float64, torch.float32):
        options = {"dtype": dtype, "accept_ties": True, "integrality": [1, 0, 0] * 3}
        yield f"awkward values, {dtype}", torchabc.Separable(awkward, box["bounds"]), options
        yield (
            f"arithmetic, {dtype}",
            torchabc.Separable(arithmetic, box["bounds"]),
            {"dtype": dtype},
        )
    stopping = {"runs": 5, "target": 9, "patience": 400, "limit": 999, "max_evals": 9000}
    yield "a traced function", valley, box | stopping | {"constraints": lambda x: x.sum(-1) - 8}
    yield "other functions of libdevice", special, box
    (folder / "five.toml").write_text(case_text(random_plants(0, 5, 12), 12))
    for case in ("three-gorges-2020", "made-up-week", folder / "five.toml"):
        for formulation in ("corridor", "paper"):
            problem = Scheduling(hydro.load_case(case), formulation, [0, 0])
            options = {"maximize": True, "accept_ties": True, "max_evals": 1025}
            yield f"{Path(case).stem}, {formulation}", problem, options


def final_state(problem: Any, maximize: bool = False, **options: Any) -> dict[str, torch.Tensor]:
    with tempfile.TemporaryDirectory() as folder:
        optimize, file = torchabc.maximize if maximize else torchabc.minimize, Path(folder, "saved")
        optimize(problem, compile=True, checkpoint=file, log_dir=folder, **SHORT | options)
        tensors = read_checkpoint(file).tensors
    # The two add up the diversity in other orders.
    return tensors | {"history.activity": tensors["history.activity"][:, :-1].contiguous()}


def difference(found: dict[str, torch.Tensor], expected: dict[str, torch.Tensor]) -> float | None:
    """None for the same bits, and else the largest relative gap of the sources' values."""
    if all(found[name].numpy().tobytes() == expected[name].numpy().tobytes() for name in expected):
        return None
    ours, theirs = (state["hive.scores.value"] for state in (found, expected))
    return float((ours / theirs - 1).nan_to_num().abs().max())


def compared(card: Card, name: str, problem: Any, options: dict[str, Any]) -> list[str]:
    expected, verdicts = final_state(problem, **options), []
    for card.backwards in (False, True):
        card.instructions = 0
        with installed(card):
            gap = difference(final_state(problem, **options), expected)
        if gap is not None and not (name in ROUNDED and gap < 1e-12):
            verdicts.append(f"DIFFERENT, by {gap:.1g}")
        else:
            verdicts.append("same bits" if gap is None else f"within {gap:.1g}")
    settings = SHORT | options
    each = card.instructions / (settings["runs"] * settings["max_evals"])
    return [name, *verdicts, f"{each:,.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capability", type=int, default=90)
    parser.add_argument("--only", help="the searches whose names contain this", default="")
    asked = parser.parse_args()
    torch.set_num_threads(1)
    card = Card(asked.capability)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [compared(card, *each) for each in searches(Path(scratch)) if asked.only in each[0]]
    headers = ["", "threads in order", "backwards", "PTX instructions an evaluation"]
    print_table(f"Triton {triton.__version__}, sm_{asked.capability}", headers, rows)
    sys.exit(not rows or "DIFFERENT" in str(rows))
