"""The built-in algorithms, and their text form such as "msabc:switch=random"."""

import dataclasses

from torchabc.checks import unknown
from torchabc.colony.variant import Variant
from torchabc.variants.abc import ABC
from torchabc.variants.abcvss import ABCVSS
from torchabc.variants.gabc import GABC
from torchabc.variants.mabc import MABC
from torchabc.variants.mpgabc import MPGABC
from torchabc.variants.msabc import MsABC
from torchabc.variants.qabc import QABC
from torchabc.variants.waggle import Waggle

__all__ = [
    "ABC",
    "ABCVSS",
    "GABC",
    "MABC",
    "MPGABC",
    "QABC",
    "VARIANTS",
    "MsABC",
    "Waggle",
    "resolve",
]

VARIANTS: dict[str, type[Variant]] = {
    kind.__name__.lower(): kind for kind in (ABC, GABC, MPGABC, QABC, MABC, ABCVSS, MsABC, Waggle)
}


def resolve(algorithm: str | Variant) -> Variant:
    if isinstance(algorithm, Variant):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm must be a name or an object such as torchabc.MsABC(), not {algorithm!r}"
        )
    name, *assignments = (part.strip() for part in algorithm.lower().split(":"))
    if name not in VARIANTS:
        raise ValueError(unknown("algorithm", name, VARIANTS))
    fields = {field.name: field for field in dataclasses.fields(VARIANTS[name])}
    parameters: dict[str, int | float | str] = {}
    try:
        for assignment in assignments:
            key, _, text = (part.strip() for part in assignment.partition("="))
            if key not in fields:
                raise ValueError(unknown("parameter", key, fields))
            if key in parameters:
                raise ValueError(f"{key} is given twice")
            parameters[key] = _parse(text)
        return VARIANTS[name](**parameters)
    except (TypeError, ValueError) as error:
        raise ValueError(f"algorithm {algorithm!r}: {error}") from None


def _parse(text: str) -> int | float | str:
    if text in ("true", "false"):
        return text == "true"
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text
