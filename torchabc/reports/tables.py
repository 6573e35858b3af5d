"""A table of text, for the terminal, the page and Markdown."""

import io
import math
import re
import textwrap
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import rich.box
import rich.console
import rich.table
import rich.text

NOTHING = "–"


class Table(NamedTuple):
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # the leading columns that are words; the rest are numbers
    note: str = ""
    bold: Container[tuple[int, int]] = ()  # rows and columns, on a page

    def markdown(self) -> str:
        def line(cells: Iterable[str]) -> str:
            escaped = (re.sub(r"([\\|*_`<>\[\]&])", r"\\\1", " ".join(c.split())) for c in cells)
            return f"| {' | '.join(escaped)} |"

        rule = "|" + "---|" * self.labels + "--:|" * (len(self.headers) - self.labels)
        lines = [line(self.headers), rule, *map(line, self.rows)]
        return "\n".join([*lines, "", self.note]).rstrip() + "\n"

    def text(self, width: int = 10_000) -> str:
        """By default it is wider than any table. In less, cells fold and nothing is cut."""
        table = rich.table.Table(
            box=rich.box.SIMPLE_HEAD, padding=(0, 0, 0, 1), show_edge=False, pad_edge=False
        )
        for place, header in enumerate(self.headers):
            if place < self.labels:
                table.add_column(_text(header), overflow="fold")
            else:
                table.add_column(_text(header), justify="right", overflow="fold")
        for row in self.rows:
            table.add_row(*map(_text, row))
        drawn = io.StringIO()
        rich.console.Console(file=drawn, width=width, color_system=None, force_jupyter=False).print(
            table
        )
        lines = [printable(self.title), *drawn.getvalue().splitlines()]
        return "".join(
            f"{line.rstrip()}\n" for line in lines + textwrap.wrap(printable(self.note), 100)
        )


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _text(text: str) -> rich.text.Text:
    return rich.text.Text(printable(text))


def scientific(value: float | None) -> str:
    if value is None:
        return NOTHING
    if value == 0:
        return "0"
    return f"{value:.1f}" if 1000 <= abs(value) < 1e6 else f"{value:.2e}"


def fixed(value: float | None, digits: int = 3) -> str:
    return NOTHING if value is None or math.isnan(value) else f"{value:z,.{digits}f}"


def settings_table(summary: Mapping[str, Any]) -> Table:
    def spelt(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{key}: {spelt(part)}" for key, part in value.items())
        if isinstance(value, list):
            return ", ".join(map(spelt, value))
        return "default" if value is None else str(value)

    shown = {**summary["settings"], "device": summary["device"], "versions": summary["versions"]}
    rows = [[name, spelt(value)] for name, value in shown.items() if "fingerprint" not in name]
    return Table("Settings", ["Setting", "Value"], rows, labels=2)
