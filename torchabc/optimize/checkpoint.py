"""Saving a search, and resuming it to the same bits."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchabc.colony.hive import new_hive
from torchabc.colony.nesting import named_leaves, outline, rebuild
from torchabc.colony.ranking import Scores
from torchabc.colony.settings import Settings
from torchabc.colony.variant import full_text, is_built_in
from torchabc.files import write_atomically
from torchabc.optimize.search import Search
from torchabc.optimize.tensor_file import TensorFile, read_tensor_file

_KIND = "checkpoint"
_HISTORY = ("value", "violation", "activity")


def read_checkpoint(path: Path) -> TensorFile:
    return read_tensor_file(path, _KIND)


def save_checkpoint(path: Path, search: Search, asked: bool = False) -> None:
    engine, recording = search.engine, search.recording
    header = {
        "settings": _describe(search.settings),
        "built_in_algorithm": is_built_in(search.settings.variant),
        "problem": engine.objective.identity if engine.objective else None,
        "constraints": engine.constraints is not None if engine.objective else None,
        "compile": search.settings.compile,
        "evals": engine.evals,
        "asked": asked,
    }
    tensors = {
        **_given_tensors(search.settings),
        **named_leaves(engine.hive, "hive"),
        **named_leaves(engine.objective.cache if engine.objective else (), "terms"),
        **{f"history.{name}": getattr(recording, name)[: recording.count] for name in _HISTORY},
        "onlookers": engine.onlookers,
        "used": engine.used,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, TensorFile(header, tensors).to_bytes(_KIND))


def restore(search: Search, saved: TensorFile, path: Path) -> None:
    """Put a new search into the saved state, or refuse if it was set up differently."""
    if difference := _first_difference(search, saved):
        raise ValueError(f"checkpoint {path} was saved with {difference}")
    engine, recording = search.engine, search.recording
    tensors = {name: tensor.to(search.settings.device) for name, tensor in saved.tensors.items()}
    engine.evals = saved.header["evals"]
    engine.onlookers, engine.used = tensors["onlookers"], tensors["used"]
    if "hive.x" in tensors:
        scores = Scores(tensors["hive.scores.value"], tensors.get("hive.scores.violation"))
        template = new_hive(tensors["hive.x"], scores)
        stored = (tensors[name] for name in named_leaves(template, "hive"))
        engine.hive = rebuild(outline(template), stored)
    if engine.objective is not None and not engine.opening:
        engine.objective.adopt(engine.hive.x)
        # Compiled terms differ in their last bits from those just computed.
        for name, terms in named_leaves(engine.objective.cache, "terms").items():
            terms.copy_(tensors.get(name, terms))
    recording.count = len(tensors["history.value"])
    for name in _HISTORY:
        getattr(recording, name)[: recording.count] = tensors[f"history.{name}"]
    recording.update()


def _describe(settings: Settings) -> dict[str, Any]:
    """The settings, under the names of `Colony`'s arguments."""
    return {
        "algorithm": full_text(settings.variant),
        "seeds": settings.seeds,
        "sources": settings.sources,
        "limit": settings.limit,
        "max_evals": settings.max_evals,
        "target": settings.target,
        "accept_ties": settings.accept_ties,
        "update": "sequential" if settings.sequential else "batched",
        "maximize": settings.maximize,
        "dtype": str(settings.dtype).removeprefix("torch."),
    }


def _given_tensors(settings: Settings) -> dict[str, Tensor]:
    space = settings.space
    given = {
        "integrality": space.whole,
        "bounds": torch.stack([space.low, space.high], dim=1),
        "x0": settings.x0,
    }
    return {name: tensor for name, tensor in given.items() if tensor is not None}


def _first_difference(search: Search, saved: TensorFile) -> str | None:
    engine, stored = search.engine, saved.header["settings"]
    now = _describe(search.settings)
    if len(stored["seeds"]) != len(now["seeds"]):
        return f"runs={len(stored['seeds'])}, not {len(now['seeds'])} (other seeds)"
    if stored["dtype"] != now["dtype"]:
        return f"dtype={stored['dtype']}, not {now['dtype']}"
    given = _given_tensors(search.settings)
    for name in ("integrality", "bounds", "x0"):
        old, new = saved.tensors.get(name), given.get(name)
        if old is not new and (old is None or new is None or not old.equal(new.cpu())):
            return f"other {name}"
    for name, value in now.items():
        if stored[name] != value:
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
