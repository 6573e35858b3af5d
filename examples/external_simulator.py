"""Points evaluated by another program, through ask and tell. Run it again and it resumes."""

import json
import subprocess
import sys
from pathlib import Path

import torchabc

SIMULATOR = """
import json, sys
runs = json.load(sys.stdin)
print(json.dumps([[(a - 1) ** 2 + abs(b + 2) for a, b in points] for points in runs]))
"""

saved = Path("runs/simulator.checkpoint")
if saved.exists():
    colony = torchabc.Colony.load(saved)
else:
    colony = torchabc.Colony([(-5, 5)] * 2, runs=2, seed=0, sources=20, max_evals=800)

while not colony.done:
    points = json.dumps(colony.ask().tolist())
    answer = subprocess.check_output([sys.executable, "-c", SIMULATOR], input=points, text=True)
    colony.tell(json.loads(answer))
    colony.save(saved)
print(colony.result())
