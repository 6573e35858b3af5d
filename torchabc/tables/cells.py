"""From a CSV, TSV or spreadsheet file to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
import zlib
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple

from python_calamine import CalamineError, CalamineWorkbook

from torchabc.checks import unknown

MOST_BYTES = 20_000_000
MOST_CELLS = 2_000_000
_MOST_UNPACKED_BYTES = 10 * MOST_BYTES
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff\x1a"))

Cell = str | float | date  # an empty cell is ""


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


class Grid(NamedTuple):
    rows: list[Row]
    delimiter: str | None  # None for a spreadsheet or a single column


def plain(cell: Cell) -> str:
    """A cell as text, in one spelling for all widths of characters and kinds of spaces."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    text = str(cell)
    if not text.isascii():
        text = re.sub(r"(?<=10)[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: "^" + m[0].translate(_SUPERSCRIPTS), text)
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE))
        text = re.sub("[−–‑]", "-", text)
    return " ".join(text.split())


def name_key(cell: Cell) -> str:
    """Names that differ only in spaces and letter case are the same name."""
    return re.sub(r"[\s_]+", "", plain(cell)).casefold()


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise ValueError("this is not a file" if path.exists() else "there is no such file")
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"the file is larger than the limit of {MOST_BYTES // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"the file cannot be read: {error.strerror}") from None


def decode(content: bytes) -> str:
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
        if "\0" not in text and (encoding != "gb18030" or _reads_as_chinese(text)):
            return text
    raise ValueError("expected text in UTF-8, UTF-16, GBK or Windows-1252, or an xlsx file")


def _reads_as_chinese(text: str) -> bool:
    # Western accents often decode as GBK too, but to rare characters. General detectors
    # are unreliable on the few letters that a table of numbers has.
    wide = [character.encode("gb2312", "ignore") for character in text if ord(character) > 255]
    return 2 * sum(bool(code) and code[0] <= 0xD7 for code in wide) > len(wide)


def read_grid(path: Path, sheet: str | int | None) -> Grid:
    content = read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid = _read_workbook(content, sheet)
    elif sheet is not None:
        raise ValueError("sheet is given, but this is not a spreadsheet")
    else:
        grid = _read_text(decode(content))
    rows = [row for row in grid.rows if any(cell != "" for cell in row.cells)]
    if not rows:
        raise ValueError("the file is empty")
    width = max(len(row.cells) for row in rows)
    _check_size(width * len(rows))
    return grid._replace(
        rows=[Row(number, cells + [""] * (width - len(cells))) for number, cells in rows]
    )


def _check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise ValueError(f"the table has more than the limit of {MOST_CELLS:,} cells")


def _read_text(text: str) -> Grid:
    lines = io.StringIO(text, newline=None).readlines()
    _check_size(len(lines))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    lines = ["\n" if line.startswith("# ") and not line[2:3].isspace() else line for line in lines]
    delimiter = declared[1] if declared else _guess_delimiter(lines)
    if delimiter not in (None, " "):
        _check_size(len(lines) + text.count(str(delimiter)))
    if delimiter == " ":
        lines = [re.sub(r" +(?=[(\[])", "", line.strip()) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows, number = [], 1
    try:
        for cells in reader:
            rows.append(Row(number, [_tidy(cell) for cell in cells]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}") from None
    return Grid(rows, delimiter)


def _guess_delimiter(lines: list[str]) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "q", line).strip(" \n") for line in lines[:5000] if line.strip()]
    data = [line for line in unquoted if re.search(r"\d", line)] or unquoted

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in data) > len(data)

    for delimiter in "\t;|":
        if usual(re.escape(delimiter)):
            return delimiter
    if any("," in line for line in data):
        # "12,5" is one number if the header has a single cell, or if other lines have no comma.
        numbers = [line for line in unquoted if re.fullmatch(r"[-+]?\d[\d., \xa0]*", line)]
        above = unquoted[: unquoted.index(numbers[0])] if numbers else []
        one_column = usual(r"^[-+]?\d[\d. \xa0]*(,\d+(\.\d+)?)*$") and (
            "," not in above[-1] if above else any("," not in line for line in numbers)
        )
        if one_column:
            return None
        if usual(",") and not usual(r"^[^,\s]+(,\d+)? {2,}\d+,\d+$"):
            return ","
    grouped_number = r"^[-+]?\d{1,3}( \d{3})+([.,]\d+)?$"
    return " " if usual(r"\S +[-+\d]") and not usual(grouped_number) else None


def _tidy(value: Any) -> Cell:
    if isinstance(value, datetime):
        return value.date()
    if isinstance(value, date):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip() if plain(str(value)) else ""


def _read_workbook(content: bytes, sheet: str | int | None) -> Grid:
    try:
        if content.startswith(b"PK"):
            _check_package(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        table = book.get_sheet_by_name(_choose_sheet(book, sheet)).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, IndexError) as error:
        raise ValueError(f"the spreadsheet cannot be read: {error}") from None
    return Grid([Row(n, list(map(_tidy, cells))) for n, cells in enumerate(table, start=1)], None)


def _choose_sheet(book: CalamineWorkbook, sheet: str | int | None) -> str:
    def holds_numbers(name: str) -> bool:
        cells = (cell for row in book.get_sheet_by_name(name).to_python() for cell in row)
        return sum(bool(re.fullmatch(r"[-+]?\d[\d.,' ]*", plain(str(cell)))) for cell in cells) > 1

    names = book.sheet_names
    if sheet is None:
        names = list(filter(holds_numbers, names)) or names[:1]  # notes leave no choice
        if len(names) > 1:
            raise ValueError(f"choose a sheet with sheet = ...; there are: {', '.join(names)}")
        return names[0]
    for name in names:
        if name_key(name) == name_key(str(sheet)):
            return name
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise ValueError(unknown("sheet", str(sheet), names))


def _check_package(content: bytes) -> None:
    """A small file can unpack to a huge one, or name one far cell that the reader fills up to."""
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        if sum(part.file_size for part in package.infolist()) > _MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than {_MOST_UNPACKED_BYTES // 10**6} MB")
        for name in package.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                filled = re.findall(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', package.read(name))
                columns = {letters for letters, _ in filled}
                width = max((_column_number(letters) for letters in columns), default=0)
                _check_size(width * max((int(row) for _, row in filled), default=0))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
