"""The paper's Table 2, with MPGABC added. Usage: table2.py [batched|sequential]"""

import sys

from common import ALL_ALGORITHMS, OUT, print_measure

import torchabc

update = sys.argv[1] if len(sys.argv) > 1 else "batched"
comparison = torchabc.compare(
    torchabc.benchmarks.NAMES, ALL_ALGORITHMS, update=update, out=OUT / f"table2-{update}"
)
print_measure(f"Medians, {update}", comparison.statistics)
print_measure(f"Means, {update}", comparison.statistics, "mean")
print(comparison.statistics["baseline_score"], comparison.statistics["friedman"])
