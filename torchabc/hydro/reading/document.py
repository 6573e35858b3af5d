"""A case file's TOML, and those of its keys that are sound."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import TypeAdapter, ValidationError

from torchabc.files import read_bytes
from torchabc.hydro.reading.schema import Model, check_keys
from torchabc.hydro.reading.sources import Reading
from torchabc.tables.evidence import Evidence
from torchabc.tables.text import decode

_DEEPEST = 10


def read_toml(path: Path, reading: Reading) -> dict[str, Any]:
    evidence = Evidence()
    text = decode(read_bytes(path), None, evidence)
    if evidence.doubts:
        reading.warn("its letters seem garbled; save it as UTF-8")
    too_deep = ValueError(f"its keys or lists are nested more than {_DEEPEST} deep")
    # The parser's time grows with the square of a dotted key's parts.
    if re.search(r"(?:[\w\"'-] ?\. ?[\w\"'-]{0,99}+){200}", text):
        raise too_deep
    try:
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"this is not valid TOML: {error}") from None
    level: list[Any] = [document]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def sound_keys(
    model: type[Model], given: dict[str, Any], reading: Reading, **fallbacks: Any
) -> Model:
    """The keys, without those that are at fault. `model_fields_set` says which are there."""
    with reading.going_on():
        return check_keys(model, given)
    sound = {}
    for key in given.keys() & model.model_fields.keys():
        with contextlib.suppress(ValidationError):
            field = model.model_fields[key]
            kind = (
                Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
            )
            sound[key] = TypeAdapter(kind).validate_python(given[key], strict=True)
    return model.model_construct(**fallbacks | sound)
