"""The settings that a resumed job must find unchanged."""

import hashlib
import inspect
from typing import Any

from torchabc.colony.nesting import named_leaves
from torchabc.colony.streams import RUNS_PER_SEED
from torchabc.colony.variant import full_text, is_built_in
from torchabc.optimize.problem import Problem
from torchabc.optimize.separable import Separable
from torchabc.optimize.tensor_file import fingerprint
from torchabc.study.job import Job
from torchabc.study.planning import Cell


def search_settings(job: Job, cells: list[Cell]) -> dict[str, Any]:
    def of_each(name: str) -> Any:
        values = [getattr(cell.options, name) for cell in cells[: len(job.problems)]]
        return values[0] if len(set(values)) == 1 else values

    return {
        "algorithms": list(job.algorithms),
        "parameters": [full_text(variant) for variant in job.algorithms.values()],
        "runs": len(job.seeds),
        "seed": job.seeds[0] // RUNS_PER_SEED,
        **{name: of_each(name) for name in ("sources", "limit", "max_evals", "update")},
    }


def problem_fingerprint(job: Job, cells: list[Cell]) -> str:
    """Covers the source of users' functions and variants, but not the data that they read."""
    parts = [
        _source_of(type(variant)) for variant in job.algorithms.values() if not is_built_in(variant)
    ]
    for problem, cell in zip(job.problems, cells, strict=False):
        options, fun = cell.options, problem.make([0])
        given = named_leaves(
            (options.space.low, options.space.high, options.space.whole, options.x0), ""
        )
        code = fun.formula[:2] if isinstance(fun, Separable) else [fun]
        theirs = [
            part
            for part in code
            if not str(getattr(part, "__module__", "")).startswith("torchabc.")
        ]
        parts += [_source_of(part) for part in (*theirs, problem.constraints)]
        parts += [fun.identity() if isinstance(fun, Problem) else "", fingerprint(given)]
        parts.append(f"{options.maximize} {options.accept_ties}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _source_of(code: Any) -> str:
    """The text of a user's function or class, where Python still has it."""
    try:
        return inspect.getsource(code).strip()
    except (OSError, TypeError):
        return ""
