"""Units in headers. Factors are exact decimals, so 1969000 万m³ is 196.9 亿m³ to the bit."""

import re
from decimal import Decimal
from typing import NamedTuple

from torchabc.tables.cells import plain

_FOOT = Decimal("0.3048")
_CUBIC_METRE = "m3|cubicmet(?:er|re)s?|cbm|立方米|立米|方"
_SECOND = "/(?:s|sec|second|秒)|s-1|persecond|每秒|s"
_DAY = "/(?:d|day|日|天)|d-1|perday|每天"

# The base units are m³/s, hm³, m, MW, m a day, and the price of a MWh.
_BASES: list[tuple[str, str, Decimal]] = [
    ("flow", f"(?:{_CUBIC_METRE})(?:{_SECOND})|cms|cumecs?|秒立方米?", Decimal(1)),
    ("flow", f"cfs|cusecs?|(?:ft3|cuft|cubicfeet)(?:{_SECOND})", _FOOT**3),
    ("flow", "kcfs", 1000 * _FOOT**3),
    ("flow", "l/(?:s|sec)|lps", Decimal("0.001")),
    ("flow", f"(?:{_CUBIC_METRE})/?(?:h|hr|hour)", 1 / Decimal(3600)),
    ("flow", f"(?:{_CUBIC_METRE})(?:{_DAY})", 1 / Decimal(86400)),
    ("flow", f"ml(?:{_DAY})", 1000 / Decimal(86400)),
    ("flow", f"(?:hm3|mcm)(?:{_DAY})", 10**6 / Decimal(86400)),
    ("volume", _CUBIC_METRE, Decimal("1e-6")),
    ("volume", "hm3|mm3|mcm|gl", Decimal(1)),
    ("volume", "km3|bcm", Decimal(1000)),
    ("volume", "dam3|ml", Decimal("0.001")),
    ("volume", "af|ac(?:re)?-?(?:ft|feet|foot)", 43560 * _FOOT**3 / 10**6),
    ("volume", "[kt]af", 43560 * _FOOT**3 / 10**3),
    ("volume", "maf", 43560 * _FOOT**3),
    ("volume", "ft3|cuft|cubicfeet", _FOOT**3 / 10**6),
    ("length", "m(?:asl|amsl|nn|ü(?:m|nn|nhn)|snm|oh)?|met(?:er|re)s?|米", Decimal(1)),
    ("length", "cm|厘米", Decimal("0.01")),
    ("length", "mm|毫米", Decimal("0.001")),
    ("length", "(?:ft|feet|foot)(?:a?msl|asl)?", _FOOT),
    ("power", "mw|兆瓦", Decimal(1)),
    ("power", "kw|千瓦", Decimal("0.001")),
    ("power", "gw", Decimal(1000)),
    ("energy", "[kmg]wh", Decimal(1)),
    ("rate", f"(?:m|米)(?:{_DAY})", Decimal(1)),
    ("rate", f"cm(?:{_DAY})", Decimal("0.01")),
    ("rate", f"mm(?:{_DAY})", Decimal("0.001")),
    ("rate", f"ft(?:{_DAY})", _FOOT),
    ("price", "(?:ct|c|cents?|¢|p|分)(?:/|per)(?:kwh|度|千瓦时)", Decimal(10)),
    ("price", r"[^\d/]{0,7}(?:/|per)(?:kwh|度|千瓦时)", Decimal(1000)),
    ("price", r"[^\d/]{0,7}(?:/|per)(?:mwh|兆瓦时)", Decimal(1)),
]
_MULTIPLES = {
    **{"万": 4, "十万": 5, "百万": 6, "千万": 7, "亿": 8, "十亿": 9, "千": 3},
    **{"thousand": 3, "tsd": 3, "million": 6, "mio": 6, "mill": 6, "billion": 9, "mrd": 9},
}
_UNIT = [
    (
        re.compile(
            rf"[x×*]?(?:(?:1e\+?|10\^|10\*\*|10(?=[3-9]))(\d)|1(0+)|({'|'.join(_MULTIPLES)})s?(?:of)?)?"
            rf"[x×*]?(?:{base})"
        ),
        kind,
        factor,
    )
    for kind, base, factor in _BASES
]
_BRACKETS = re.compile(r"[(\[【]([^()\[\]【】]*)[)\]】]")
# Where a unit may begin within a header: after a separator, or after a Chinese word.
_UNIT_START = re.compile(r"[\s_,:/]+|(?<=[\u4e00-\u9fff])")
_UNREAD_MULTIPLE = re.compile(
    r"(\b10\^?\s?\d+|\de\d+|\b(mil+[a-z]*|mln|mn|bn|k)\.?|[十百千万亿])[\s_]*$"
)


class Unit(NamedTuple):
    kind: str
    factor: Decimal
    text: str


def parse_unit(text: str) -> Unit | None:
    compact = re.sub(r"(?<=[a-z])\^|(?<!\d)\.|[\s_·,]", "", plain(text).casefold())
    for pattern, kind, factor in _UNIT:
        if found := pattern.fullmatch(compact):
            exponent, zeros, word = found.groups()
            power = int(exponent or 0) + len(zeros or "") + _MULTIPLES.get(word, 0)
            return Unit(kind, factor * 10**power, text.strip())
    return None


def units_in(header: str) -> list[Unit]:
    """The units in a header's brackets or, if there is none, at its end."""
    text = plain(header)
    found = [_unit_at_end(inside) for inside in _BRACKETS.findall(text)]
    if not any(found):
        found = [_unit_at_end(_BRACKETS.sub(" ", text).strip())]
    return [unit for unit in found if unit]


def _unit_at_end(text: str) -> Unit | None:
    """The longest ending that is a unit. After a multiple that we cannot read, there is none."""
    text = text[-80:]
    for start in [0, *(separator.end() for separator in _UNIT_START.finditer(text))]:
        if unit := parse_unit(text[start:]):
            return None if _UNREAD_MULTIPLE.search(text[:start].casefold()) else unit
    return None


def unrecognised(header: str) -> str | None:
    """Text that looks like a unit, in a header in which none was recognised."""
    text = plain(header)
    for inside in _BRACKETS.findall(text):
        if re.search(r"[a-z]\^?[23]|/\s*[a-z]|%|[万亿]|10\^|000|1e\d", inside.casefold()):
            return inside
    ending = re.search(r"\S*[a-z]\d?/(s|sec|min|h|d|day)$|\S+[\s_]*m3$", text.casefold())
    return ending[0] if ending else None


def without_unit(header: str) -> str:
    text = plain(header)
    for unit in units_in(text):
        text = re.sub(rf"[\s_,:/(\[【]*{re.escape(unit.text)}[)\]】\s]*$", "", text) or text
    return text
