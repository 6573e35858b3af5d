"""table.tex: a comparison's results as a `tabular` that needs no package."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from torchabc.reports.comparison_tables import (
    FAILED,
    SIGNS,
    Statistics,
    all_labels,
    dim_note,
    error_note,
    failure_note,
    sign_note,
)
from torchabc.reports.tables import printable

_AS_TEXT = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # At the start of a row, these would belong to the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_NOTHING, _RULE = "--", r"\hline"
_OUTCOMES = {"win": "Wins", "tie": "Ties", "loss": "Losses"}


def as_text(text: str) -> str:
    escaped = "".join(_AS_TEXT.get(character, character) for character in printable(text))
    return re.sub(r"-(?=-)", "-{}", escaped)  # two would make a dash


def paper_table(statistics: Statistics) -> str:
    ranks, score = statistics["mean_ranks"], statistics["baseline_score"]
    note = f"{error_note(statistics)}Means, with the best in bold, and (standard deviations)."
    note += f" {dim_note(statistics)}{sign_note(statistics)}".rstrip() + failure_note(statistics)
    if score:
        note += " The ranks are those of the medians on each problem, and not of the means."
    labels = all_labels(statistics)
    lines = [f"% {printable(note)}"]
    lines += [rf"\begin{{tabular}}{{l{'l' * len(labels)}}}", _RULE]
    lines += [_row("Function", map(as_text, labels)), _RULE]
    for problem, row in statistics["problems"].items():
        cells = row.values()
        lines.append(_row(as_text(problem), (_mean(cell, bool(score)) for cell in cells)))
        if any(cell["runs"] > 1 for cell in cells):
            lines.append(_row("", map(_deviation, cells)))
        if any(cell["raised"] and not cell["failed"] for cell in cells):
            lines.append(_row(r"\quad raised", (f"{c['raised']}/{c['runs']}" for c in cells)))
        if any(cell["feasible"] < cell["runs"] and not cell["failed"] for cell in cells):
            lines.append(_row(r"\quad feasible", (f"{c['feasible']}/{c['runs']}" for c in cells)))
    if score:
        lines.append(_RULE)
        for kind, name in _OUTCOMES.items():
            counts = (str(score[label][kind]) if label in score else _NOTHING for label in labels)
            title = f"{name} of {as_text(statistics['baseline'])} (${SIGNS[kind]}$)"
            lines.append(_row(title, counts))
        best = min(ranks.values())
        spelt = {label: _bold(f"{rank:.2f}", rank == best) for label, rank in ranks.items()}
        lines.append(_row("Mean rank (by median)", (spelt.get(a, _NOTHING) for a in labels)))
    return "\n".join([*lines, _RULE, r"\end{tabular}"]) + "\n"


def _row(title: str, cells: Iterable[str]) -> str:
    return " & ".join([title, *cells]) + r" \\"


def _bold(text: str, is_bold: bool) -> str:
    return rf"\textbf{{{text}}}" if is_bold else text


def _number(value: float | None) -> str:
    return _NOTHING if value is None else f"{value:z.2e}"


def _mean(cell: Mapping[str, Any], has_rivals: bool) -> str:
    if cell["failed"]:
        return FAILED
    mark = f" ${SIGNS[cell['baseline_outcome']]}$" if "p" in cell else ""
    return _bold(_number(cell["mean"]), has_rivals and cell["best_mean"]) + mark


def _deviation(cell: Mapping[str, Any]) -> str:
    return _NOTHING if cell["std"] is None else f"({_number(cell['std'])})"
