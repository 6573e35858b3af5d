"""Saving a search, and resuming it to the same bits."""

import dataclasses
import logging
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchabc.colony.history import EVEN_MARKS, all_marks
from torchabc.colony.hive import new_hive
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.state import Population, new_population
from torchabc.colony.variant import full_text, is_built_in, with_plain_numbers
from torchabc.files import write_atomically
from torchabc.optimize.arguments import Arguments, Use, names_for
from torchabc.optimize.search import Search
from torchabc.optimize.tensor_file import TensorFile, read_tensor_file

log = logging.getLogger("torchabc")

_KIND = "checkpoint"
_HEADER = ("settings", "built_in_algorithm", "problem", "constraints", "compile", "evals", "asked")
# Under the names of `Colony`'s arguments.
_PLAIN_SETTINGS = names_for(Use.SETTING)
_SETTINGS = ("algorithm", "seeds", *_PLAIN_SETTINGS, "max_evals", "dtype")
_LATER_SETTINGS = {name: getattr(Arguments, name) for name in names_for(Use.SETTING | Use.LATER)}
GIVEN_TENSORS = ("integrality", "bounds", "log_scale", "x0")
_HISTORY = ("value", "violation", "activity")


def read_checkpoint(path: Path) -> TensorFile:
    saved = read_tensor_file(path, _KIND)
    header = saved.header if isinstance(saved.header, dict) else {}
    settings = header.get("settings")
    settings = _LATER_SETTINGS | (settings if isinstance(settings, dict) else {})
    lacking = [name for name in _HEADER if name not in header]
    lacking += [name for name in _SETTINGS if name not in settings]
    lacking += [
        n for n in ("bounds", *(f"history.{n}" for n in _HISTORY)) if n not in saved.tensors
    ]
    if lacking:
        raise ValueError(f"checkpoint {path} is damaged: no usable {lacking[0]}")
    header["settings"] = settings
    header.setdefault("skipped", 0)
    header.setdefault("earlier_marks", [])
    return saved


def continued(options: SearchOptions, saved: TensorFile) -> SearchOptions:
    """The options with which a checkpoint goes on, under its own budget or a larger one."""
    evals, skipped, marks = (saved.header[name] for name in ("evals", "skipped", "earlier_marks"))
    budget = saved.header["settings"]["max_evals"]
    if options.max_evals > budget == evals - skipped >= options.opening_evals:
        marks = all_marks(options, evals, marks)
        # A budget may end in mid-step. The search goes on with the next cycle.
        more = -(evals - options.opening_evals) % options.cycle_evals
        skipped, marks = skipped + more, [marks[row] + more for row in _kept_rows(len(marks))]
    return dataclasses.replace(
        options, max_evals=options.max_evals + skipped, skipped=skipped, earlier_marks=tuple(marks)
    )


def _kept_rows(count: int) -> range:
    """Of a history that is continued, so that it stays short. The last row is among them."""
    stride = math.ceil(count / EVEN_MARKS)
    return range((count - 1) % stride, count, stride)


def save_checkpoint(path: Path, search: Search, asked: bool = False) -> None:
    evaluator, state, options = search.engine.evaluator, search.state, search.options
    header = {
        "settings": _describe(options),
        "built_in_algorithm": is_built_in(options.variant),
        "problem": evaluator.function and evaluator.function.identity,
        "constraints": evaluator.function and bool(evaluator.constraints),
        "compile": options.compile,
        "evals": state.evals,
        "asked": asked,
        "seconds": search.seconds,
        "skipped": options.skipped,
        "earlier_marks": list(options.earlier_marks),
    }
    reached = state.history.reached(state.evals)
    tensors = {
        **_given_tensors(options),
        **(state.population.named() if state.population else {}),
        **search.remembered(),
        **{f"history.{name}": getattr(state.history, name)[:reached] for name in _HISTORY},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, TensorFile(header, tensors).to_bytes(_KIND))


def restore(search: Search, saved: TensorFile, path: Path) -> None:
    """Put a new search into the saved state, or refuse if it was set up differently."""
    if difference := _first_difference(search, saved):
        raise ValueError(f"checkpoint {path} was saved with {difference}")
    state, options, evals = search.state, search.options, saved.header["evals"]
    for number, part in enumerate(search.one_by_one_parts()):
        names = [f"remembered.{number}.{name}" for name in ("runs", "points", "answers")]
        if all(name in saved.tensors for name in names):
            part.recall(*(saved.tensors[name] for name in names))
    if not evals:
        return
    is_extended = options.budget > saved.header["settings"]["max_evals"]
    evals += options.skipped - saved.header["skipped"]
    try:
        population = _read_population(search, saved, evals)
    except (KeyError, ValueError) as error:
        raise ValueError(f"checkpoint {path} is damaged: no usable {error.args[0]}") from None
    if saved.header["compile"] != options.compile and evals < options.max_evals:
        log.warning(
            "checkpoint %s was saved with compile=%s. It goes on with compile=%s, so its result may"
            " differ from that of an unbroken search.",
            *(path, saved.header["compile"], options.compile),
        )
    state.evals, state.population, search.seconds = evals, population, saved.header.get("seconds")
    for name in _HISTORY:
        rows = saved.tensors[f"history.{name}"]
        rows = rows[_kept_rows(len(rows))] if is_extended else rows
        getattr(state.history, name)[: len(rows)] = rows
    if len(rows) < state.history.reached(evals):
        state.record(options)


def _read_population(search: Search, saved: TensorFile, evals: int) -> Population:
    """The fused loop trusts every size and index in it, so they are checked here."""
    options, tensors = search.options, saved.tensors
    if not 0 < evals <= options.max_evals or (evals % options.bees and evals < options.max_evals):
        raise ValueError("count of evaluations")

    def fill(name: str, tensor: Tensor) -> Tensor:
        if tensors[name].shape != tensor.shape:
            raise ValueError(name)
        return tensor.copy_(tensors[name])

    x = fill("hive.x", options.space.low.new_empty(options.runs, options.sources, options.dim))
    violation = x.new_zeros(x.shape[:2]) if "hive.scores.violation" in tensors else None
    population = new_population(new_hive(x, Scores(x.new_zeros(x.shape[:2]), violation)))
    if evals >= options.opening_evals:
        population = search.engine.begin(population)
    if options.patience is not None:
        population = population._replace(last_gain=torch.zeros_like(population.used))
    for name, tensor in population.named().items():
        # Only the torch engine saves terms, whose last bits may differ from those just computed.
        if name in tensors or not name.startswith("terms"):
            fill(name, tensor)
    for name in ("hive.leader", "onlookers"):
        if not ((tensors[name] >= 0) & (tensors[name] < options.sources)).all():
            raise ValueError(name)
    return population


def _describe(options: SearchOptions) -> dict[str, Any]:
    return {
        "algorithm": full_text(options.variant),
        "seeds": list(options.seeds),
        **{name: getattr(options, name) for name in _PLAIN_SETTINGS},
        "max_evals": options.budget,
        "dtype": str(options.dtype).removeprefix("torch."),
    }


def _given_tensors(options: SearchOptions) -> dict[str, Tensor]:
    scale = options.scale
    space = options.space if scale is None else scale.users
    given = {
        "integrality": space.integer,
        "bounds": torch.stack([space.low, space.high], dim=1),
        "log_scale": None if scale is None else scale.mask,
        "x0": options.x0 if scale is None else scale.x0,
    }
    return {name: tensor for name, tensor in given.items() if tensor is not None}


def _first_difference(search: Search, saved: TensorFile) -> str | None:
    evaluator, stored = search.engine.evaluator, saved.header["settings"]
    now = _describe(search.options)
    if len(stored["seeds"]) != len(now["seeds"]):
        return f"runs={len(stored['seeds'])}, not {len(now['seeds'])} (other seeds)"
    if stored["dtype"] != now["dtype"]:
        return f"dtype={stored['dtype']}, not {now['dtype']}"
    given = _given_tensors(search.options)
    for name in GIVEN_TENSORS:
        old, new = saved.tensors.get(name), given.get(name)
        if old is not new and (old is None or new is None or not old.equal(new.cpu())):
            return f"other {name}"
    if now["max_evals"] > stored["max_evals"]:
        if saved.header["evals"] - saved.header["skipped"] < stored["max_evals"]:
            return (
                f"max_evals={stored['max_evals']}, not {now['max_evals']}. A larger budget"
                " continues only a search that has spent its own"
            )
        del now["max_evals"]
    for name, value in now.items():
        if with_plain_numbers(stored[name]) != with_plain_numbers(value):
            return "other seeds" if name == "seeds" else f"{name}={stored[name]}, not {value}"
    if evaluator.function is None:
        return None
    problem, identity = saved.header["problem"], evaluator.function.identity
    if problem and identity and problem != identity:
        return f"another fun: {problem}, not {identity}"
    constrained = saved.header["constraints"]
    if constrained is None and "hive.x" in saved.tensors:
        constrained = "hive.scores.violation" in saved.tensors
    if constrained not in (None, bool(evaluator.constraints)):
        return "constraints" if constrained else "no constraints"
    return None
