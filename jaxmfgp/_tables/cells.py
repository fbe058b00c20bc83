"""From a file's bytes to rows of text cells: encodings, delimiters and spreadsheets."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from jaxmfgp._extras import requires
from jaxmfgp._tables.numbers import is_number

with requires("tables"):
    import charset_normalizer
    import openpyxl  # noqa: F401  (pandas' engine for .xlsx)
    import pandas as pd

MAX_BYTES = 500 * 10**6
_MAX_SHEET_ROWS = 1_048_576
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949"]
# Spreadsheets' error values start with "#" too, and they are cells.
COMMENT = re.compile(r"(?:#(?!N/A|DIV/0|VALUE|REF|NAME|NUM|NULL|#+$)|%|!|//)[#%!/\s]*")


@dataclass(frozen=True)
class Dialect:
    """What the user has said about the files; None is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cells(NamedTuple):
    rows: list[Row]  # without blank ones
    spaced_lines: list[str] | None  # the text, where runs of spaces separate the cells
    notes: list[str]


def read_cells(path: str, dialect: Dialect) -> Cells:
    with open(path, "rb") as file:
        is_too_large = file.seekable() and file.seek(0, 2) > MAX_BYTES
        if file.seekable():
            file.seek(0)
        content = b"" if is_too_large else file.read(MAX_BYTES + 1)
    if is_too_large or len(content) > MAX_BYTES:
        raise _too_large(path)
    if content.startswith(b"PK\x03\x04"):
        return Cells(_spreadsheet(path, content, dialect.sheet), None, [])
    text, notes = _decoded(path, content, dialect.encoding)
    lines = re.split(r"\r\r?\n|\r|\n", text.lstrip("\ufeff").rstrip("\x1a"))
    delimiter = dialect.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own hint
        lines[0], delimiter = "", delimiter or declared[1]
    delimiter = delimiter or _detected_delimiter(lines)
    try:
        rows = list(_split(lines, delimiter))
    except csv.Error as error:
        raise ValueError(f"{path}, {error}; check the quotation marks there.") from None
    return Cells(rows, lines if delimiter == " " else None, notes)


def _too_large(path: str) -> ValueError:
    return ValueError(
        f"{path} is past the limit of {MAX_BYTES // 10**6} MB of table; "
        "split it, or pass arrays to the library."
    )


def _decoded(path: str, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((name for m, name in _MARKS.items() if content.startswith(m)), None)
    start, notes = content[:4000], []
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}; try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding}; pass its own --encoding.") from None
        encoding = _code_page(content)
        text = content.decode(encoding, errors="replace")
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, pass --encoding")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(
            f"{path} is not a text table or an .xlsx workbook; save it as one of those."
        )
    return text, notes


def _code_page(content: bytes) -> str:
    """Windows-1252 unless it reads as nonsense: a few names are too little to tell pages apart."""
    sample = b"\n".join(line for line in content[: 10**6].splitlines() if not line.isascii())
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    match = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else "cp1252"


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    def prepared(line: str) -> str:
        if COMMENT.match(line.lstrip()):
            line = line.replace('"', "") if line.count('"') % 2 else line
        return (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    reader = csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallowed_rows(cells, delimiter):
                raise csv.Error("a quoted cell runs on over rows of numbers")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {line}: {error}") from None


def _swallowed_rows(cells: list[str], delimiter: str) -> bool:
    later = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(sum(is_number(part.strip()) for part in parts) > 1 for parts in later)


def _detected_delimiter(lines: list[str]) -> str:
    """The delimiter that turns the most of each line into numbers."""
    data = (line for line in lines if line.strip() and not COMMENT.match(line.lstrip()))
    sample = list(itertools.islice(data, 300))
    has_one_name = len(sample) > 1 and re.fullmatch(r"[^\d,;\t][^,;\t]*", sample[0])
    values = [line.strip().strip('"') for line in sample[1:]]
    if has_one_name and all(is_number(value) and " " not in value for value in values):
        return ";"  # a single column, perhaps with decimal commas

    def merit(delimiter: str) -> float:
        try:
            rows = [row.cells for row in _split(sample, delimiter) if len(row.cells) > 1]
        except csv.Error:
            return 0.0
        # A text column lowers the share of numbers, so a true delimiter gets a head start.
        shares = [sum(map(is_number, cells)) / sum(map(bool, cells)) for cells in rows]
        return sum(
            share + (delimiter in "\t;|") + (delimiter == ",") / 4 for share in shares if share
        )

    return max([",", "\t", ";", "|", " "], key=merit)


def _spreadsheet(path: str, content: bytes, sheet: str | None) -> list[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            is_too_large = sum(member.file_size for member in archive.infolist()) > MAX_BYTES
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
            sheets = is_too_large or pd.read_excel(
                io.BytesIO(content),
                sheet_name=None,
                header=None,
                dtype=object,
                na_filter=False,
                nrows=_MAX_SHEET_ROWS,
                engine="openpyxl",
            )
    except Exception as error:  # the XML, zip and workbook layers each have errors of their own
        raise ValueError(f"{path} is not a readable .xlsx ({error}); save it again.") from None
    if sheets is True:
        raise _too_large(path)
    filled = [name for name, frame in sheets.items() if frame.size]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise ValueError(f"{path} has data in the sheets {filled}; choose one with --sheet.")
    frame = sheets[sheet or filled[0]]
    rows = (Row(i + 1, [str(cell).strip() for cell in row]) for i, row in enumerate(frame.values))
    return [row for row in rows if any(row.cells)]
