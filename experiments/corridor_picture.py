"""Draws docs/figures/corridor.png, from a made-up reservoir that spills in its wet season."""

import torch
from cascades import case_text, random_plants
from common import OUT
from matplotlib.figure import Figure

from torchabc import hydro
from torchabc.hydro.search.formulations import Scheduling

PERIODS, SHOWN = 12, 1
EDGES = {"floor": 0.0, "lane floor": 0.15, "lane ceiling": 0.7, "ceiling": 1.0}
CORRIDOR, LANE, SCHEDULE = "#cfe2f3", "#6fa8dc", "#b45309"

OUT.mkdir(parents=True, exist_ok=True)
(OUT / "corridor.toml").write_text(case_text(random_plants(5, 1, PERIODS), PERIODS))
case = hydro.load_case(OUT / "corridor.toml")
chosen = torch.full((PERIODS - 1,), 0.425, dtype=torch.float64)  # the middle of the lane


def levels_with(period: int, positions: torch.Tensor) -> torch.Tensor:
    """The period's end level at each position, after the chosen ones in the periods before it."""
    x = chosen.repeat(len(positions), 1)
    x[:, min(period, PERIODS - 2)] = positions
    return Scheduling(case, "corridor", [0] * len(x)).levels(x)[:, 0, period]


edges = torch.tensor(list(EDGES.values()), dtype=torch.float64)
floor, lane_floor, lane_ceiling, ceiling = torch.stack(
    [levels_with(period, edges) for period in range(PERIODS)], dim=1
)
months, data = range(1, PERIODS + 1), case.river[0].data
figure = Figure(figsize=(10, 3.8), layout="constrained")
year, one = figure.subplots(1, 2, sharey=True, width_ratios=[2, 1])
year.bar(months, ceiling - floor, bottom=floor, color=CORRIDOR, label="corridor")
year.bar(months, lane_ceiling - lane_floor, bottom=lane_floor, color=LANE, label="lane")
schedule = Scheduling(case, "corridor", [0]).levels(chosen[None])[0, 0]
year.plot(months, schedule, "o-", color=SCHEDULE, label="a schedule")
for limit, label in ((data.level_min, "level limits"), (data.level_max, None)):
    year.axhline(float(limit[0]), color="grey", linestyle="--", label=label)
year.use_sticky_edges = False
year.set(xlabel="month", ylabel="level at the month's end, m", xticks=months)
year.set_title("What each month can reach from the one before")
figure.legend(loc="outside lower center", ncols=4, frameon=False)

positions = torch.linspace(0, 1, 201, dtype=torch.float64)
one.axhspan(floor[SHOWN], ceiling[SHOWN], color=CORRIDOR)
one.axhspan(lane_floor[SHOWN], lane_ceiling[SHOWN], color=LANE)
one.plot(positions, levels_with(SHOWN, positions), color="black")
one.plot(chosen[SHOWN], schedule[SHOWN], "o", color=SCHEDULE)
one.set(
    xlabel="position, the search's variable", title=f"From position to level in month {SHOWN + 1}"
)
figure.savefig(OUT / "corridor.png", dpi=100)
print(f"Picture: {OUT / 'corridor.png'}")
