"""What was read for a case, so that a planner can check it against the files."""

from typing import NamedTuple

from torchabc.tables.evidence import Conclusion


class Input(NamedTuple):
    """One series or curve, in words. Its figures are in the model's units."""

    plant: str  # empty for the whole case
    key: str
    file: str  # empty if the figures stand in the case file
    sheet: str
    columns: str
    rows: str
    unit: str  # with its conversion
    first: str
    last: str
    range: str


class Inputs(NamedTuple):
    read: tuple[Input, ...] = ()
    conclusions: tuple[tuple[str, Conclusion], ...] = ()  # about each file
