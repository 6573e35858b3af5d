"""Writes the record of the bundled case synthetic-years: a seasonal, persistent random flow."""

import math
import random
from pathlib import Path

MEANS = {
    "Upper Dam": [42, 38, 55, 120, 260, 310, 240, 150, 95, 70, 55, 48],
    "Side Dam": [30, 34, 60, 95, 90, 55, 30, 22, 30, 50, 52, 38],
}
PERSISTENCE, SPREAD, SHARED = 0.7, 0.4, 0.8

chance, wetness = random.Random(0), 0.0
lines = ["# SYNTHETIC: random numbers from a model, and no real gauge's readings."]
lines.append(",".join(["month", *(f"{name} (m3/s)" for name in MEANS)]))
for year in range(1961, 2021):
    for month in range(12):
        wetness = PERSISTENCE * wetness + math.sqrt(1 - PERSISTENCE**2) * chance.gauss()
        own = (SHARED * wetness + math.sqrt(1 - SHARED**2) * chance.gauss() for _ in MEANS)
        factors = (math.exp(SPREAD * each - SPREAD**2 / 2) for each in own)
        flows = (
            means[month] * factor for means, factor in zip(MEANS.values(), factors, strict=True)
        )
        lines.append(",".join([f"{year}-{month + 1:02}", *(f"{flow:.0f}" for flow in flows)]))
Path("torchabc/hydro/cases/synthetic-record.csv").write_text("\n".join(lines) + "\n")
