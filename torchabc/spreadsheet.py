"""CSV files whose numbers round-trip and whose text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r")
        else text
    )


def to_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    def spelt(value: Any) -> Any:
        if isinstance(value, bool):
            return "true" if value else "false"
        return as_text(value) if isinstance(value, str) else value

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([spelt(row[column]) for column in columns] for row in rows)
    return text.getvalue()
