"""Saving a search, and resuming it to the same bits."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchabc.colony.hive import new_hive
from torchabc.colony.nesting import named_leaves
from torchabc.colony.options import SearchOptions
from torchabc.colony.ranking import Scores
from torchabc.colony.state import Population, new_population
from torchabc.colony.variant import full_text, is_built_in, with_plain_numbers
from torchabc.files import write_atomically
from torchabc.optimize.search import Search
from torchabc.optimize.tensor_file import TensorFile, read_tensor_file

log = logging.getLogger("torchabc")

_KIND = "checkpoint"
_HEADER = ("settings", "built_in_algorithm", "problem", "constraints", "compile", "evals", "asked")
# Under the names of `Colony`'s arguments.
_PLAIN_SETTINGS = ("sources", "limit", "max_evals", "target", "accept_ties", "update", "maximize")
_SETTINGS = ("algorithm", "seeds", *_PLAIN_SETTINGS, "dtype")
_HISTORY = ("value", "violation", "activity")


def read_checkpoint(path: Path) -> TensorFile:
    saved = read_tensor_file(path, _KIND)
    header = saved.header if isinstance(saved.header, dict) else {}
    settings = header.get("settings")
    lacking = [name for name in _HEADER if name not in header]
    lacking += [
        name for name in _SETTINGS if not isinstance(settings, dict) or name not in settings
    ]
    lacking += [
        n for n in ("bounds", *(f"history.{n}" for n in _HISTORY)) if n not in saved.tensors
    ]
    if lacking:
        raise ValueError(f"checkpoint {path} is damaged: no usable {lacking[0]}")
    return saved


def save_checkpoint(path: Path, search: Search, asked: bool = False) -> None:
    engine, state, options = search.engine, search.state, search.options
    header = {
        "settings": _describe(options),
        "built_in_algorithm": is_built_in(options.variant),
        "problem": engine.objective.identity if engine.objective else None,
        "constraints": engine.constraints is not None if engine.objective else None,
        "compile": options.compile,
        "evals": state.evals,
        "asked": asked,
    }
    reached = state.history.reached(state.evals)
    tensors = {
        **_given_tensors(options),
        **_named(state.population),
        **{f"history.{name}": getattr(state.history, name)[:reached] for name in _HISTORY},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, TensorFile(header, tensors).to_bytes(_KIND))


def restore(search: Search, saved: TensorFile, path: Path) -> None:
    """Put a new search into the saved state, or refuse if it was set up differently."""
    if difference := _first_difference(search, saved):
        raise ValueError(f"checkpoint {path} was saved with {difference}")
    state, options, evals = search.state, search.options, saved.header["evals"]
    if not evals:
        return
    try:
        population = _read_population(search, saved)
    except (KeyError, ValueError) as error:
        raise ValueError(f"checkpoint {path} is damaged: no usable {error.args[0]}") from None
    if saved.header["compile"] != options.compile and evals < options.max_evals:
        log.warning(
            "checkpoint %s was saved with compile=%s. It goes on with compile=%s, so its result may"
            " differ from that of an unbroken search.",
            *(path, saved.header["compile"], options.compile),
        )
    state.evals, state.population = evals, population
    for name in _HISTORY:
        rows = saved.tensors[f"history.{name}"]
        getattr(state.history, name)[: len(rows)] = rows
    if len(rows) < state.history.reached(evals):
        state.history.record(evals, state.hive, options.space)


def _read_population(search: Search, saved: TensorFile) -> Population:
    """The fused loop trusts every size and index in it, so they are checked here."""
    options, evals, tensors = search.options, saved.header["evals"], saved.tensors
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
        population = population._replace(terms=search.engine.terms_of(x))
    for name, tensor in _named(population).items():
        # Only the torch engine saves terms, whose last bits may differ from those just computed.
        if name in tensors or not name.startswith("terms"):
            fill(name, tensor)
    for name in ("hive.leader", "onlookers"):
        if not ((tensors[name] >= 0) & (tensors[name] < options.sources)).all():
            raise ValueError(name)
    return population


def _named(population: Population | None) -> dict[str, Tensor]:
    return {name[1:]: tensor for name, tensor in named_leaves(population, "").items()}


def _describe(options: SearchOptions) -> dict[str, Any]:
    return {
        "algorithm": full_text(options.variant),
        "seeds": list(options.seeds),
        **{name: getattr(options, name) for name in _PLAIN_SETTINGS},
        "dtype": str(options.dtype).removeprefix("torch."),
    }


def _given_tensors(options: SearchOptions) -> dict[str, Tensor]:
    space = options.space
    given = {
        "integrality": space.whole,
        "bounds": torch.stack([space.low, space.high], dim=1),
        "x0": options.x0,
    }
    return {name: tensor for name, tensor in given.items() if tensor is not None}


def _first_difference(search: Search, saved: TensorFile) -> str | None:
    engine, stored = search.engine, saved.header["settings"]
    now = _describe(search.options)
    if len(stored["seeds"]) != len(now["seeds"]):
        return f"runs={len(stored['seeds'])}, not {len(now['seeds'])} (other seeds)"
    if stored["dtype"] != now["dtype"]:
        return f"dtype={stored['dtype']}, not {now['dtype']}"
    given = _given_tensors(search.options)
    for name in ("integrality", "bounds", "x0"):
        old, new = saved.tensors.get(name), given.get(name)
        if old is not new and (old is None or new is None or not old.equal(new.cpu())):
            return f"other {name}"
    for name, value in now.items():
        if with_plain_numbers(stored[name]) != with_plain_numbers(value):
            return "other seeds" if name == "seeds" else f"{name}={stored[name]}, not {value}"
    if engine.objective is None:
        return None
    problem, identity = saved.header["problem"], engine.objective.identity
    if problem and identity and problem != identity:
        return f"another fun: {problem}, not {identity}"
    constrained = saved.header["constraints"]
    if constrained is None and "hive.x" in saved.tensors:
        constrained = "hive.scores.violation" in saved.tensors
    if constrained not in (None, engine.constraints is not None):
        return "constraints" if constrained else "no constraints"
    return None
