"""`torchabc plan` with its defaults: how near, how fast, and how its cost grows.

Usage: plans.py [FOLDER], where FOLDER holds the Rio Grande cases, which are not ours to ship.
"""

import json
import shutil
import sys
from pathlib import Path

from cascades import BEST_KNOWN, made_up
from common import OUT, in_new_process, print_table

CASES = {
    name.replace("two-branches", "examples/two-branches.toml"): v for name, v in BEST_KNOWN.items()
}
CASES |= {
    made_up(0, 10, 36, "ten-day", 10.1): 40246.827,
    made_up(0, 2, 365, "day", 1): 3384.162,
}
RIO_GRANDE = {"": 190416.456, "-firm": 42113.789, "-week": 18943560.647}


def planned(case: str) -> tuple[float, list[str]]:
    """The objective of a feasible plan, and the seconds and megabytes of the whole command."""
    out = OUT / f"plan-{Path(case).stem}"
    shutil.rmtree(out, ignore_errors=True)
    seconds, megabytes = in_new_process(
        "from torchabc.cli.commands import app; started = time.perf_counter()\n"
        f"app(['plan', {case!r}, '--out', {str(out)!r}], standalone_mode=False)\n"
        "seconds = time.perf_counter() - started"
    )
    summary = json.loads((out / "summary.json").read_text())
    assert not summary["infeasible"], case
    return summary["objective"]["base"], [f"{seconds:.0f}", f"{megabytes:.0f}"]


def nearness(case: str, best: float) -> list[str]:
    objective, (seconds, _) = planned(case)
    return [Path(case).stem, f"{objective:,.3f}", f"{100 * (1 - objective / best):z.4f}", seconds]


for folder in sys.argv[1:]:
    CASES |= {f"{folder}/rio-grande{name}.toml": best for name, best in RIO_GRANDE.items()}
headers = ["Case", "Objective", "Short of the best known, %", "s"]
print_table("Plans", headers, (nearness(*pair) for pair in CASES.items()))
sizes = (60, 150, 300, 600)
rows = ([f"12 × {n}", *planned(made_up(1, 12, n, "month", 30.4, year=12))[1]] for n in sizes)
print_table("Growth", ["Plants × months", "s", "Peak, MB"], rows)
