"""`torchabc operate` with its defaults: each kind of rule, and how the cost grows with the years.

Usage: rules.py [CASE ...]. Each case is run beside the bundled one.
"""

import json
import shutil
import sys
from pathlib import Path

from common import OUT, in_new_process, print_table


def operated(case: str, kind: str, *options: str) -> dict:
    out = OUT / f"operate-{Path(case).stem}-{kind}"
    arguments = ["operate", case, "--kind", kind, "--out", str(out), *options]
    in_new_process(
        "from torchabc.cli.commands import app\n"
        f"app({arguments!r}, standalone_mode=False); seconds = 0"
    )
    return json.loads((out / "summary.json").read_text())


def row(case: str, kind: str) -> list[object]:
    """The second command finds the fit finished, and adds the baselines."""
    shutil.rmtree(OUT / f"operate-{Path(case).stem}-{kind}", ignore_errors=True)
    fitted, judged = operated(case, kind, "--no-baselines"), operated(case, kind)
    methods, contest = judged["statistics"]["methods"], judged["statistics"]["contest"]
    shares = (f"{methods[name]['share_of_foresight']:.2%}" for name in ("rule", "replanning"))
    seconds = (f"{summary['seconds']:.0f}" for summary in (fitted, judged))
    return [
        Path(case).stem,
        kind,
        *shares,
        f"{contest['p']:.2g}",
        methods["rule"]["break_a_limit"],
        *seconds,
    ]


def growth(years: int) -> list[object]:
    seconds, megabytes = in_new_process(
        "from torchabc import hydro; import dataclasses\n"
        f"case = hydro.load_case('synthetic-years').only([n % 60 for n in range({years})])\n"
        f"case = dataclasses.replace(case, scenarios=tuple(map(str, range({years}))))\n"
        "started = time.perf_counter()\n"
        "hydro.operate(case, max_evals=1000, baselines=False); seconds = time.perf_counter() -"
        " started"
    )
    return [years, f"{seconds:.1f}", f"{megabytes:.0f}"]


cases = [*sys.argv[1:], "synthetic-years"]
headers = [
    "Case",
    "Kind",
    "Rule",
    "Replanning",
    "p",
    "Years with a broken limit",
    "Fit, s",
    "Baselines, s",
]
print_table("Rules", headers, (row(case, kind) for case in cases for kind in ("simple", "rich")))
print_table("Growth", ["Years", "s", "Peak, MB"], map(growth, (60, 300, 900)))
