"""From a file to rows of text cells: delimiters and spreadsheets."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxmfgp._extras import requires
from jaxmfgp._tables.decoding import decoded
from jaxmfgp._tables.numbers import is_number

with requires("tables"):
    import openpyxl  # noqa: F401  (pandas' engine for .xlsx)
    import pandas as pd

MAX_BYTES = 500 * 10**6
_MAX_SHEET_ROWS = 1_048_576
# The table's form is detected on its head, which holds this many lines that may be data.
_HEAD_LINES = 1500
_BLOCK_CHARACTERS = 2**20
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


class Block(NamedTuple):
    """Whole lines of a file, not yet split."""

    path: str
    first_line: int
    text: str
    delimiter: str

    def rows(self) -> list[Row]:
        try:
            return list(_split(self.text.split("\n"), self.delimiter, self.first_line))
        except csv.Error as error:
            raise ValueError(f"{self.path}, {error}; check the quotation marks there.") from None


class Cells(NamedTuple):
    rows: list[Row]  # of the file's head, without blank ones
    spaced_lines: list[str] | None  # the text, where runs of spaces separate the cells
    notes: list[str]
    rest: Sequence[Block] = ()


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
    text, notes = decoded(path, content, dialect.encoding)
    delimiter = dialect.delimiter
    if declared := re.match(r'"?sep=(.)"?$', text, re.MULTILINE):  # Excel's own hint
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    head, *rest = _pieces(text)
    lines = head.split("\n")
    delimiter = delimiter or _detected_delimiter(lines)
    first_lines = itertools.accumulate(
        (piece.count("\n") + 1 for piece in (head, *rest)), initial=1
    )
    blocks = [
        Block(path, line, piece, delimiter)
        for piece, line in zip((head, *rest), first_lines, strict=False)
    ]
    return Cells(blocks[0].rows(), lines if delimiter == " " else None, notes, blocks[1:])


def _pieces(text: str) -> Iterator[str]:
    """The head and then blocks, cut between lines and outside quotation marks."""
    with_digits = re.finditer(r"^[^\d\n]*\d.*", text, re.MULTILINE)
    data = (line for line in with_digits if not COMMENT.match(line[0].lstrip()))
    last = next(itertools.islice(data, _HEAD_LINES, None), None)
    start, length = 0, last.end() if last else len(text)
    while (end := _line_end(text, start, start + length)) < len(text):
        yield text[start:end]
        start, length = end + 1, _BLOCK_CHARACTERS
    yield text[start:]


def _line_end(text: str, start: int, position: int) -> int:
    """The first newline from `position` on that follows an even number of quotes since `start`."""
    quotes = 0
    while (end := text.find("\n", position)) >= 0:
        quotes += text.count('"', start, end)
        if quotes % 2 == 0:
            return end
        start, position = end, end + 1
    return len(text)


def _too_large(path: str) -> ValueError:
    return ValueError(
        f"{path} is past the limit of {MAX_BYTES // 10**6} MB of table; "
        "split it, or pass arrays to the library."
    )


def _split(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    def prepared(line: str) -> str:
        if COMMENT.match(line.lstrip()):
            line = line.replace('"', "") if line.count('"') % 2 else line
        return (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    reader = csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if first_line + reader.line_num > line + 1 and _swallowed_rows(cells, delimiter):
                raise csv.Error("a quoted cell runs on over rows of numbers")
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(line, cells)
            line = first_line + reader.line_num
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
