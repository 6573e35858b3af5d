"""What the scripts share. They write under runs/experiments/ and print Markdown tables."""

import resource
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

OUT = Path("runs/experiments")
ALL_ALGORITHMS = ["abc", "gabc", "mpgabc", "qabc", "mabc", "abcvss", "msabc"]


def print_table(title: str, headers: list[str], rows: Iterable[Iterable[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(headers)} |\n|---|{'--:|' * (len(headers) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def short(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:.2g}"


def print_measure(title: str, statistics: dict, measure: str = "median") -> None:
    """A row for each algorithm, and a column for each problem."""
    problems = statistics["problems"]
    rows = (
        [label, *(short(row[label][measure]) for row in problems.values()), f"{rank:.2f}"]
        for label, rank in statistics["mean_ranks"].items()
    )
    print_table(title, ["", *problems, "mean rank"], rows)


def in_new_process(code: str, environment: dict[str, str] | None = None) -> tuple[float, float]:
    """The seconds that `code` leaves in `seconds`, and the process's peak memory in MB."""
    program = (
        f"import sys, time, torch, torchabc; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        f"torch.set_num_threads(1)\n{code}\nimport common; print(seconds, common.peak_megabytes())"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE, check=True
    )
    seconds, megabytes = map(float, run.stdout.split()[-2:])
    return seconds, megabytes


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
