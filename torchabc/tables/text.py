"""From the bytes of a CSV or similar file to rows of cells."""

import codecs
import csv
import io
import re
from itertools import dropwhile, pairwise

from torchabc.tables import words
from torchabc.tables.cells import Cell, Grid, Row, check_size, tidy
from torchabc.tables.dates import stamps
from torchabc.tables.evidence import Evidence
from torchabc.tables.numbers import readings
from torchabc.tables.spaced import split_at_spaces

_ENCODING_KEY = 'encoding = "cp1251", or the name of its own code page'
_SEPARATOR_NAMES = {"\t": "tab", " ": "spaces", "": "none"}
_SAMPLE_LINES = 5000


def decode(content: bytes, stated: str | None, evidence: Evidence) -> tuple[str, bool]:
    """The text, and whether its letters beyond ASCII can be trusted."""
    if stated is not None:
        try:
            return content.decode(stated).removeprefix("\ufeff"), True
        except (LookupError, ValueError) as error:
            raise ValueError(f"encoding: the file cannot be read as {stated!r}: {error}") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-32" if content.startswith(codecs.BOM_UTF32_LE) else "utf-16"]
    elif content.count(0) > len(content) // 8:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "gb18030", "cp1252"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text or (encoding == "gb18030" and not _reads_as_chinese(text)):
            continue
        if not content.isascii():
            name = encoding.removesuffix("-sig")
            evidence.conclude("encoding", name, "it is the first in which the bytes make sense")
        # Western words have an accent here and there. Other scripts come out as accents only.
        garbled = re.search(r"[¡-¿]*[À-ÿ]{3,}", text) if encoding == "cp1252" else None
        if garbled:
            evidence.doubt(f"{garbled[0][:20]!r} suggests another encoding", _ENCODING_KEY)
        return text, not garbled
    raise ValueError(
        "expected text in UTF-8, UTF-16, GBK or Windows-1252, or an xlsx file; for other text,"
        f" state {_ENCODING_KEY}"
    )


def _reads_as_chinese(text: str) -> bool:
    # Western accents often decode as GBK too, but to rare characters. General detectors
    # are unreliable on the few letters that a table of numbers has.
    wide = [character.encode("gb2312", "ignore") for character in text if ord(character) > 255]
    return 2 * sum(bool(code) and code[0] <= 0xD7 for code in wide) > len(wide)


def split_text(text: str, separator: str | None, least_columns: int, evidence: Evidence) -> Grid:
    check_size(text.count("\n") + text.count("\r") // 2)
    lines = io.StringIO(text, newline=None).readlines()
    declared = re.fullmatch(r'"?sep=([^"])"?[,;\t]*\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    comments = {
        number: line[2:].strip()
        for number, line in enumerate(lines, start=1)
        if line.startswith("# ") and not line[2:3].isspace()
    }
    lines = ["\n" if number in comments else line for number, line in enumerate(lines, start=1)]
    if separator is not None:
        reason = "the case states it"
    elif declared:
        separator, reason = declared[1], "the first line declares it"
    else:
        separator, reason = _find_separator(lines, least_columns, evidence)
    evidence.conclude("separator", _SEPARATOR_NAMES.get(separator, repr(separator)), reason)
    if separator == " ":
        rows = split_at_spaces(lines, evidence)
    else:
        check_size(len(lines) + (text.count(separator) if separator else 0))
        rows = _split_at(separator, lines)
    return Grid(rows, separator or None, comments)


def split_comment(comment: str, separator: str | None) -> list[Cell]:
    """Some programs write the header as a comment."""
    if separator == " ":
        return split_at_spaces([comment], Evidence())[0].cells
    return [tidy(cell) for cell in (comment.split(separator) if separator else [comment])]


def _split_at(separator: str, lines: list[str]) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in reader:
            rows.append(Row(number, [tidy(cell) for cell in cells]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}") from None
    return rows


def _find_separator(lines: list[str], least_columns: int, evidence: Evidence) -> tuple[str, str]:
    filled = [line for line in lines if line.strip()][:_SAMPLE_LINES]
    unquoted = [re.sub(r'"[^"]*"', "q", line[:20_000]).strip(" \n") for line in filled]
    with_digits = [line for line in unquoted if re.search(r"\d", line)] or unquoted
    data = list(dropwhile(_is_title, with_digits)) or with_digits
    most = "it stands between the figures of most rows"

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in data) > len(data)

    if (
        usual("\t")
        and usual(r"^[-+\d.,\s]*$")
        and any(re.search(r"\d {2,}\d", row) for row in data)
    ):
        return " ", "tabs and spaces both stand between figures"
    for separator in "\t;|":
        if usual(re.escape(separator)):
            return separator, most
    if any("," in line for line in data):
        # "12,5" is one number if the header has a single cell, or if other lines have no comma.
        numbers = [line for line in unquoted if re.fullmatch(r"[-+]?\d[\d., \xa0]*", line)]
        above = unquoted[: unquoted.index(numbers[0])] if numbers else []
        one_column = usual(r"^[-+]?\d[\d. \xa0]*(,\d+(\.\d+)?)*$") and (
            "," not in above[-1] if above else any("," not in line for line in numbers)
        )
        if one_column and least_columns == 1 and not usual(r"\d {2,}\d"):
            return "", "the commas are within numbers, since some lines or the header have none"
        if usual(",") and not _reads_better_with_spaces(filled[len(filled) // 3 :][:100]):
            return ",", most
    if not usual(r"\S[ \t]+[-+\d]"):
        return "", "most rows hold one figure"
    if not usual(r"^[-+]?\d{1,3}( \d{3})+([.,]\d+)?$"):
        return " ", most
    return _groups_or_columns(unquoted, least_columns, evidence)


def _is_title(line: str) -> bool:
    first_word = line.partition(" ")[0]
    return line[:1].isalpha() and not re.search(r"[\t;|,]|  ", line) and not stamps(first_word)


def _reads_better_with_spaces(lines: list[str]) -> bool:
    """Whether the commas are within numbers, as in `2025-01-01  40,8`."""

    def unread(rows: list[Row]) -> int:
        texts = [str(cell) for row in rows for cell in row.cells if re.search(r"\d", str(cell))]
        return sum(not (stamps(text) or (readings(text) and "  " not in text)) for text in texts)

    spaced = split_at_spaces(lines, Evidence())
    set_apart = sum(
        "  " in line.strip() or bool(row.cells and stamps(row.cells[0]))
        for line, row in zip(lines, spaced, strict=True)
    )
    return 2 * set_apart > len(lines) and unread(spaced) < unread(_split_at(",", lines))


def _groups_or_columns(lines: list[str], least_columns: int, evidence: Evidence) -> tuple[str, str]:
    """Whether `1 142` is one number, or two."""
    rows = [line.split() for line in lines if re.match(r"\d{1,3} \d", line)]
    names = next((line.split() for line in reversed(lines) if re.match(r"[^\d+-]", line)), [""])
    firsts = [int(row[0]) for row in rows]
    counting = all(b == a + 1 or (a, b) == (12, 1) for a, b in pairwise(firsts))
    named = len(names) > 1 and (words.time_part(names[0]) or words.names_a_counter(names[0]))
    if least_columns > 1 or named or (counting and len(rows) > 3):
        return " ", "the figures before the first space label the rows"
    if rows and (counting or all(len(row) == len(names) for row in rows)):
        message = f"{' '.join(rows[0])!r} is read as one number, but may be several columns"
        evidence.doubt(message, 'separator = " ", or separator = "" for none')
    return "", "the spaces stand between groups of three digits"
