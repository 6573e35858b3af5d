"""The paper's Table 4 and Figure 2: six algorithms on the free-end case, in both formulations."""

import csv
import json
import subprocess
import sys
from collections import Counter

from common import OUT, print_table

for formulation in ("paper", "corridor"):
    out = OUT / f"table4-{formulation}"
    command = [sys.executable, "-m", "torchabc", "hydro", "three-gorges-2020-free", "--reference"]
    command += ["--algorithms", "abcvss,mabc,abc,qabc,gabc,msabc", "--formulation", formulation]
    subprocess.run([*command, "--out", out], check=True, stdout=subprocess.DEVNULL)
    cells = json.loads((out / "summary.json").read_text())["statistics"]["problems"]["base"]
    energy = Counter()
    for row in csv.DictReader((out / "schedule.csv").read_text().splitlines()):
        energy[row["algorithm"], row["plant"]] += float(row["energy_gwh"]) / 100
    rows = [
        [
            label,
            *(f"{energy[label, plant]:.3f}" for plant in ("Three Gorges", "Gezhouba")),
            f"{cell['feasible']}/{cell['runs']}",
            f"{cell['median'] / 100:.3f}" if cell["feasible"] else "–",
            f"{cell['gap_median_percent']:.4f}" if cell["feasible"] else "–",
        ]
        for label, cell in cells.items()
    ]
    headers = ["", "A, best run", "B, best run", "feasible", "median", "median gap, %"]
    print_table(f"{formulation}, in 1e8 kWh", headers, rows)
    print(f"Figure 2: {out / 'figures' / 'convergence.png'}")
