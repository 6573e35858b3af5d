"""The statistics of a comparison, as tables."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchabc.reports.tables import NOTHING, Table, fixed, scientific

_MEASURES = ("mean", "std", "median", "best", "worst")
SIGNS = {"win": "+", "tie": "=", "loss": "-"}
FAILED = "failed"
_TARGETS_NOTE = (
    "Each run has 51 targets for its error, from 1e2 to 1e-8. This is the share that it has hit, as"
    " a mean over the runs and the functions."
)

Statistics = Mapping[str, Any]


def sign_note(statistics: Statistics) -> str:
    if not statistics["baseline_score"]:
        return ""
    share = statistics["tolerance"]
    return (
        f"{statistics['baseline']} is better (+), no different (=) or worse (-), by a rank-sum test"
        f" at {statistics['alpha']} with Holm's correction within each problem."
    ) + (f" Values within {share:g} of their size tie." if share else "")


def error_note(statistics: Statistics) -> str:
    names = statistics.get("errors")
    if not names:
        return ""
    which = "" if len(names) == len(statistics["problems"]) else f"For {', '.join(names)}: "
    return f"{which}Errors from the optimum, with 0 for less than 1e-8. "


def dim_note(statistics: Statistics) -> str:
    """The count of variables of the problems, where the statistics have it."""
    by_dim: dict[int, list[str]] = {}
    for name, dim in statistics.get("dims", {}).items():
        by_dim.setdefault(dim, []).append(name)
    if len(by_dim) <= 1:
        return "".join(f"D = {dim}. " for dim in by_dim)
    return "; ".join(f"D = {dim} for {', '.join(names)}" for dim, names in by_dim.items()) + ". "


def failure_note(statistics: Statistics) -> str:
    if not statistics["failed"]:
        return ""
    return (
        f" Left out of the tests and the ranks: {', '.join(statistics['failed'])}, which failed"
        " with an error in every run on a problem."
    )


def all_labels(statistics: Statistics) -> list[str]:
    """The algorithms in the order of the columns, with any that failed."""
    return list(next(iter(statistics["problems"].values())))


def detail_table(
    title: str,
    kind: str,
    statistics: Statistics,
    spell: Callable[[float | None], str] = scientific,
    extra: Mapping[str, Callable[[str, str], str]] = {},
) -> Table:
    """A row for each problem and algorithm. `extra` columns are functions of those two."""
    cells = [(p, a, cell) for p, row in statistics["problems"].items() for a, cell in row.items()]
    columns: dict[str, list[str]] = {
        kind: [problem for problem, _, _ in cells],
        "Algorithm": [algorithm for _, algorithm, _ in cells],
    }
    note = dim_note(statistics) + error_note(statistics) + sign_note(statistics)
    note += failure_note(statistics)
    if any(cell["raised"] for *_, cell in cells):
        columns["Raised"] = [
            FAILED if cell["failed"] else f"{cell['raised']}/{cell['runs']}" for *_, cell in cells
        ]
    failures = any(cell["feasible"] < cell["runs"] and not cell["failed"] for *_, cell in cells)
    if failures or kind == "Scenario":
        columns["Feasible"] = [f"{cell['feasible']}/{cell['runs']}" for *_, cell in cells]
    if failures:
        note += " Runs without a finite, feasible result are ranked last and not averaged."
    columns |= {name.title(): [spell(cell[name]) for *_, cell in cells] for name in _MEASURES}
    columns |= {name: [of(p, a) for p, a, _ in cells] for name, of in extra.items()}
    if statistics["baseline_score"]:
        columns["p (Holm)"] = [
            f"{cell['p_holm']:.2g} {SIGNS[cell['baseline_outcome']]}" if "p" in cell else ""
            for *_, cell in cells
        ]
        columns["A12"] = [f"{cell['a12']:.2f}" if "p" in cell else "" for *_, cell in cells]
        note += f" A12 is the chance that a run of {statistics['baseline']} beats one of the other."
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)), 2, note.strip())


def main_table(statistics: Statistics) -> Table:
    def spelt(cell: Mapping[str, Any]) -> str:
        if cell["failed"]:
            return FAILED
        text = scientific(cell["mean"])
        if cell["std"] is not None:
            text += f" ± {scientific(cell['std'])}"
        if cell["feasible"] < cell["runs"]:
            text += f" ({cell['feasible']}/{cell['runs']} feasible)"
        if cell["raised"]:
            text += f" ({cell['raised']}/{cell['runs']} raised)"
        return text + (f" {SIGNS[cell['baseline_outcome']]}" if "p" in cell else "")

    rows = [[problem, *map(spelt, row.values())] for problem, row in statistics["problems"].items()]
    note = f"{error_note(statistics)}Mean ± standard deviation. {dim_note(statistics)}"
    note = f"{note}{sign_note(statistics)}".strip() + failure_note(statistics)
    bold = {
        (row, column)
        for row, cells in enumerate(statistics["problems"].values())
        for column, cell in enumerate(cells.values(), start=1)
        if cell["best_mean"] and len(cells) > 1
    }
    return Table("Final values", ["Function", *all_labels(statistics)], rows, 1, note, bold)


def rank_tables(statistics: Statistics) -> list[Table]:
    """Nothing for a single algorithm."""
    score, friedman = statistics["baseline_score"], statistics["friedman"]
    if not score:
        return []

    def tests(label: str) -> list[str]:
        if label not in score:
            return [NOTHING] * 4
        signed, post_hoc = statistics["signed_rank"][label], statistics["post_hoc"][label]
        counts = "/".join(map(str, score[label].values()))
        sums = f"{signed['r_plus']:g}/{signed['r_minus']:g}"
        return [counts, sums, f"{signed['p_holm']:.2g}", f"{post_hoc['p_holm']:.2g}"]

    ordered = sorted(statistics["mean_ranks"].items(), key=lambda pair: pair[1])
    rows = [[label, f"{rank:.2f}", *tests(label)] for label, rank in ordered]
    control = statistics["baseline"]
    note = "Ranks are by median; 1 is best. " + (
        f"Friedman's test: chi-squared = {friedman['statistic']:.3g}, p = {friedman['p']:.2g}."
        if friedman
        else "Friedman's test needs three algorithms and two problems."
    )
    note += (
        f" Wilcoxon's test compares the medians across the problems; R+ adds up the ranks where"
        f" {control} is better. The post-hoc test compares the mean ranks. Both have Holm's"
        f" correction.{failure_note(statistics)}"
    )
    headers = ["Algorithm", "Mean rank", f"{control} wins/ties/losses", "R+/R-"]
    return [Table("Ranks", [*headers, "Wilcoxon p (Holm)", "Post-hoc p (Holm)"], rows, note=note)]


def effort_table(
    cpu_seconds: Mapping[str, float | None],
    wall_seconds: Mapping[str, float | None],
    endings: Mapping[str, str],
) -> Table:
    """Each algorithm's time, and how its runs ended if some did not just spend their budget."""
    headers = ["Algorithm", "CPU seconds", "Wall seconds"]
    rows = [[a, fixed(cpu_seconds[a], 2), fixed(wall_seconds[a], 2)] for a in cpu_seconds]
    if endings:
        headers.insert(1, "Endings")
        for row in rows:
            row.insert(1, endings.get(row[0], ""))
    note = (
        "All runs on all problems, added up over the workers. The CPU time leaves out a GPU's work,"
        " and programs that a function starts."
    )
    if None in cpu_seconds.values():
        note += " An earlier release did not record the CPU time of its runs."
    return Table("Time", headers, rows, len(headers) - 2, note)


class Shares(NamedTuple):
    evals: list[int]
    share: np.ndarray


ByGroup = Mapping[str, Mapping[str, Shares]]  # and by algorithm


def target_table(groups: ByGroup) -> Table:
    rows = [[name, *(f"{s.share[-1]:.3f}" for s in row.values())] for name, row in groups.items()]
    labels = next(iter(groups.values()))
    return Table("Share of targets hit", ["Functions", *labels], rows, note=_TARGETS_NOTE)
