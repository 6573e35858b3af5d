"""How much the choice of M matters, and each of MsABC's moves alone."""

from common import OUT, print_measure

import torchabc

algorithms = ["msabc", *(f"msabc:switch={switch}" for switch in ("random", "layers", 0, 1, 2))]
comparison = torchabc.compare(torchabc.benchmarks.NAMES, algorithms, out=OUT / "ablation")
print_measure("Medians", comparison.statistics)
print(comparison.statistics["baseline_score"])
