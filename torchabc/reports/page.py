"""report.html: one file that opens offline."""

import base64
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from torchabc.files import write_atomically
from torchabc.reports.drawing import Picture
from torchabc.reports.tables import Table


class Alert(NamedTuple):
    text: str


class Fold(NamedTuple):
    """Blocks that stay hidden until the reader clicks on the title."""

    title: str
    blocks: Sequence["Block"]


Block = str | Alert | Table | Picture | Fold


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]


def _pictures(parts: Sequence[Section | Block]) -> Iterator[Picture]:
    for part in parts:
        if isinstance(part, Picture):
            yield part
        elif isinstance(part, Section | Fold):
            yield from _pictures(part.blocks)


def write_page(folder: Path, title: str, sections: Sequence[Section]) -> None:
    (folder / "figures").mkdir(exist_ok=True)
    for picture in _pictures(sections):
        write_atomically(folder / "figures" / f"{picture.name}.png", picture.png)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    shown = [section for section in sections if section.blocks]
    write_atomically(folder / "report.html", template.render(title=title, sections=shown))
