"""Time and memory of reading a case, against the size of its table, and at the stated limits."""

import random
from datetime import date, timedelta

from common import OUT, in_new_process, print_table

PLANT = """
[[plant]]
name = "P{number}"
inflow = {{ file = "inflow.csv", column = "G{number}", scenarios = "years" }}
coefficient = 8.6
level_min = 410
level_max = 440
level_start = 435
level_end = 435
storage_curve = [[410, 210], [440, 970]]
tailwater_curve = [[0, 351], [900, 355.8]]
"""


def write_case(years: int, daily: bool) -> tuple[str, int]:
    """Twelve plants on a table of 17 gauges. Gives the case and the table's bytes."""
    folder, chance, start = OUT / "reading", random.Random(0), date(2020 - years, 1, 1)
    folder.mkdir(parents=True, exist_ok=True)
    days = (start + timedelta(n) for n in range((date(2020, 1, 1) - start).days))
    rows = [",".join(["date", *(f"G{number}" for number in range(17))])]
    for day in (day for day in days if daily or day.day == 1):
        rows.append(",".join([str(day), *(f"{chance.uniform(20, 900):.1f}" for _ in range(17))]))
    size = (folder / "inflow.csv").write_text("\n".join(rows))
    top = 'start = 2027-01-01\nstep = "month"\nperiods = 12\nstorage_unit = "hm3"\n'
    (folder / "case.toml").write_text(top + "".join(PLANT.format(number=n) for n in range(12)))
    return str(folder), size


def row(years: int, daily: bool) -> list[str]:
    case, size = write_case(years, daily)
    seconds, megabytes = in_new_process(
        "from torchabc.hydro import load_case; started = time.perf_counter()\n"
        f"load_case({case!r}); seconds = time.perf_counter() - started"
    )
    name = f"{years} years of {'days' if daily else 'months'}"
    return [name, f"{size / 1e6:.1f}", f"{seconds:.2f}", f"{megabytes:.0f}"]


sizes = [(89, False), (890, False), (89, True), (285, True)]
print_table("Reading", ["Table", "File, MB", "s", "Peak, MB"], (row(*size) for size in sizes))
