"""What all figures share. No pyplot, so the host program's figures and settings are untouched."""

import contextlib
import io
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#8c8c8c")
GREY = "#6b7280"
_CJK_FONTS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "Source Han Sans SC",
    "Microsoft YaHei",
    "PingFang SC",
    "Hiragino Sans GB",
    "SimHei",
    "WenQuanYi Zen Hei",
    "WenQuanYi Micro Hei",
    "Arial Unicode MS",
)


class Picture(NamedTuple):
    name: str  # of its file; never a user's text
    caption: str
    png: bytes


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *[name for name in _CJK_FONTS if name in installed][:1]]


def drawable(text: str, fallback: str) -> str:
    """The text if the installed fonts can draw it. The page around a figure always has it."""
    fonts = [font_manager.get_font(font_manager.findfont(name)) for name in _fonts()]
    covered = all(any(font.get_char_index(ord(c)) for font in fonts) for c in text)
    return (text if len(text) <= 50 else text[:49] + "…") if covered else fallback


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


@contextlib.contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(
            {
                "font.family": _fonts(),
                "font.size": 9,
                "text.parse_math": False,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.grid": True,
                "axes.axisbelow": True,
                "axes.formatter.useoffset": False,
                "axes.titlesize": 10,
                "grid.color": "#e5e7eb",
                "legend.frameon": False,
                "date.converter": "concise",
            }
        )
        yield


def draw(
    name: str,
    caption: str,
    panels: Sequence[Callable[[Axes], object]],
    columns: int = 3,
    shared_legend: bool = False,
    size: tuple[float, float] | None = None,
    quickly: bool = False,
) -> Picture:
    """`quickly` leaves fixed margins, for short labels and a legend below each panel."""
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    with _style():
        size = size or ((7.5, 3.8) if len(panels) == 1 else (12, 3.1 * rows + 0.3))
        figure = Figure(figsize=size, dpi=110, layout=None if quickly else "constrained")
        if quickly:
            gaps = {"wspace": 0.1 * columns, "hspace": 0.6, "left": 0.85 / size[0], "right": 0.97}
            figure.subplots_adjust(top=1 - 0.3 / size[1], bottom=1.0 / size[1], **gaps)
        for place, panel in enumerate(panels, start=1):
            panel(figure.add_subplot(rows, columns, place))
        if shared_legend:
            lines, labels = figure.axes[0].get_legend_handles_labels()
            fitting = int(13 * size[0]) // (max(map(len, labels), default=0) + 6)  # characters
            columns = max(1, min(8, len(labels), fitting))
            figure.legend(lines, labels, loc="outside upper center", ncols=columns)
        png = io.BytesIO()
        figure.savefig(png, format="png")
    return Picture(name, caption, png.getvalue())
