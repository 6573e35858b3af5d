"""The keys with which a user points at figures in a file, and settles what the file leaves open."""

from datetime import date
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from torchabc.checks import unknown

Wanted = str | int | float | date


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class FileKeys(Keys):
    file: Annotated[str, Field(min_length=1)]
    sheet: str | int | None = None
    encoding: str | None = None
    separator: Annotated[str, Field(max_length=1, pattern=r'^[^"\r\n]?$')] | None = None
    header_row: Annotated[int, Field(ge=0)] | None = None
    last_row: Annotated[int, Field(ge=1)] | None = None
    where: dict[str, Wanted | list[Wanted]] = {}
    decimal: Literal[".", ","] | None = None


class SeriesFile(FileKeys):
    column: str | int | None = None
    sum: Annotated[list[str | int], Field(min_length=1)] | None = None
    scenarios: bool | Literal["years"] | list[str | int] = False
    repeat: bool = False
    unit: str | None = None
    date_order: Literal["ymd", "dmy", "mdy"] | None = None
    numbering: Literal["months", "periods"] | None = None
    year_named: Literal["start", "end"] | None = None
    stamped: Literal["start", "end"] | None = None


class Faults(ValueError):
    """Several faults that were found together."""

    def __init__(self, messages: list[str]) -> None:
        super().__init__("\n".join(messages))
        self.messages = messages

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.messages,)


Model = TypeVar("Model", bound=Keys)


def check_keys(model: type[Model], given: Any) -> Model:
    if not isinstance(given, dict):
        raise ValueError(f"expected a table with the keys {', '.join(model.model_fields)}")
    try:
        return model.model_validate(given)
    except ValidationError as failure:
        errors = failure.errors()
    by_key: dict[str, str] = {}
    for error in sorted(errors, key=lambda error: error["type"] != "extra_forbidden"):
        key = str(error["loc"][0])
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        if not any(f"did you mean {key!r}" in message for message in by_key.values()):
            by_key.setdefault(key, _explain(model, key, error))
    raise Faults(list(by_key.values()))


def _explain(model: type[Keys], key: str, error: Any) -> str:
    if error["type"] == "extra_forbidden":
        return unknown("key", key[:80], model.model_fields)
    if error["type"] == "missing":
        return f"the key {key} is required"
    if key == "scenarios":
        return f'scenarios must be true, "years" or a list of names, not {error["input"]!r:.60}'
    expectation = error["msg"].replace("Input should", "it must").replace(" after validation", "")
    if error["type"] in ("too_long", "too_short"):
        return f"{key}: {expectation.lower()}"
    return f"{key}: {expectation}, not {error['input']!r:.60}"
