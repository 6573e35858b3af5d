"""How near the default search comes to dynamic programming. Usage: cascade_gaps.py [large]"""

import json
import subprocess
import sys
from pathlib import Path

from cascades import made_up
from common import OUT, print_table


def solve(case: str, *options: str) -> list[str]:
    out = OUT / f"gaps-{Path(case).stem}"
    command = [sys.executable, "-m", "torchabc", "hydro", case, "--reference", *options]
    subprocess.run([*command, "--out", out], stdout=subprocess.DEVNULL, check=False)
    summary = json.loads((out / "summary.json").read_text())
    cell = summary["statistics"]["problems"]["base"]["msabc"]
    figures = (
        summary["reference_energy_gwh"]["base"],
        cell["gap_best_percent"],
        cell["gap_median_percent"],
    )
    return [
        Path(case).stem,
        f"{summary['settings']['max_evals']:,}",
        f"{cell['feasible']}/{cell['runs']}",
        *("–" if figure is None else f"{figure:.4f}" for figure in figures),
    ]


if "large" in sys.argv:
    cases = [(made_up(0, 10, 36, "ten-day", 10.1), "--runs", "8")]
    cases.append((made_up(0, 2, 365, "day", 1), "--runs", "8", "--max-evals", "200000"))
else:
    cases = [(f"three-gorges-{name}",) for name in ("2020", "2020-free", "2022-dry")]
    cases.append(("examples/two-branches.toml",))
    cases += [(made_up(plants, plants, 12, "month", 30.4),) for plants in (2, 3, 4, 5)]
    cases += [(made_up(10 + plants, plants, 36, "ten-day", 10.1),) for plants in (2, 4)]
headers = ["", "evaluations", "feasible", "reference, GWh", "best gap, %", "median gap, %"]
print_table("Gaps", headers, (solve(*case) for case in cases))
