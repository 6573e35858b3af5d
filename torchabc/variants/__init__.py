"""The built-in algorithms, and their text form such as "msabc:switch=random"."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torchabc.checks import check_integer, unknown
from torchabc.colony.variant import Variant
from torchabc.variants.abc import ABC
from torchabc.variants.abcvss import ABCVSS
from torchabc.variants.auto import Auto
from torchabc.variants.de import DE
from torchabc.variants.gabc import GABC
from torchabc.variants.mabc import MABC
from torchabc.variants.mpgabc import MPGABC
from torchabc.variants.msabc import MsABC
from torchabc.variants.pso import PSO
from torchabc.variants.qabc import QABC
from torchabc.variants.waggle import Waggle

__all__ = [
    "ABC",
    "ABCVSS",
    "ALGORITHMS",
    "DE",
    "GABC",
    "MABC",
    "MPGABC",
    "PSO",
    "QABC",
    "SIZES",
    "VARIANTS",
    "MsABC",
    "Waggle",
    "from_text",
    "parse_value",
    "resolve",
    "sizes_in",
]

SIZES = {"sources": 1, "limit": 0}  # arguments that a text form may hold too, with their least
VARIANTS: dict[str, type[Variant]] = {
    kind.__name__.lower(): kind
    for kind in (ABC, GABC, MPGABC, QABC, MABC, ABCVSS, MsABC, Waggle, DE, PSO)
}
ALGORITHMS = {"auto": Auto, **VARIANTS}


def resolve(algorithm: str | Variant) -> Variant:
    if isinstance(algorithm, Variant):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm must be a name or an object such as torchabc.MsABC(), not {algorithm!r}"
        )
    return from_text(algorithm, ALGORITHMS)[0]


def sizes_in(algorithm: str | Variant) -> dict[str, Any]:
    return from_text(algorithm, ALGORITHMS)[1] if isinstance(algorithm, str) else {}


def from_text(algorithm: str, kinds: Mapping[str, Any]) -> tuple[Any, dict[str, int]]:
    """One of these dataclasses, with the `SIZES` if it is a variant."""
    name, *assignments = (part.strip() for part in algorithm.lower().split(":"))
    if name not in kinds:
        raise ValueError(unknown("algorithm", name, kinds))
    keys = [field.name for field in dataclasses.fields(kinds[name]) if field.init]
    keys += SIZES if issubclass(kinds[name], Variant) else ()
    parameters: dict[str, int | float | str] = {}
    try:
        for assignment in assignments:
            key, _, text = (part.strip() for part in assignment.partition("="))
            if key not in keys:
                raise ValueError(unknown("parameter", key, keys))
            if key in parameters:
                raise ValueError(f"{key} is given twice")
            parameters[key] = parse_value(text)
        given = [key for key in SIZES if key in parameters]
        sizes = {key: check_integer(key, parameters.pop(key), SIZES[key]) for key in given}
        return kinds[name](**parameters), sizes
    except (TypeError, ValueError) as error:
        raise ValueError(f"algorithm {algorithm!r}: {error}") from None


def parse_value(text: str) -> int | float | str:
    if text in ("true", "false"):
        return text == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text
