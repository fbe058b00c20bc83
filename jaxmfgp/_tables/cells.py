"""From a file to rows of text cells: its delimiter, and its blocks."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxmfgp._errors import requires
from jaxmfgp._tables.decoding import decoded
from jaxmfgp._tables.locating import other_lines
from jaxmfgp._tables.numbers import is_number
from jaxmfgp._tables.rows import COMMENT, Row
from jaxmfgp._tables.vectors import flattened
from jaxmfgp._tables.workbook import read_workbook, unpacked_size

with requires("tables"):
    import pandas as pd  # noqa: F401  (for the modules that import it from here)

MAX_BYTES = 500 * 10**6
# The table's form is detected on its head, which holds this many lines that may be data.
_HEAD_LINES = 1500
_BLOCK_CHARACTERS = 2**20


@dataclass(frozen=True)
class Dialect:
    """What the user has said about the files; None is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    table: int | str | None = None  # a number from 1, or "all"
    drop_missing: bool = False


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
    notes: list[str]
    lines: Sequence[str] = ()  # of the head, if the file is text
    is_spaced: bool = False  # whether runs of spaces separate the cells
    rest: Sequence[Block] = ()
    skipped: Sequence[int] = ()  # the lines around the table


def read_cells(path: str, dialect: Dialect) -> Cells:
    with open(path, "rb") as file:
        is_too_large = file.seekable() and file.seek(0, 2) > MAX_BYTES
        if file.seekable():
            file.seek(0)
        content = b"" if is_too_large else file.read(MAX_BYTES + 1)
    if is_too_large or len(content) > MAX_BYTES:
        raise _too_large(path)
    if content.startswith(b"PK\x03\x04"):
        if unpacked_size(content) > MAX_BYTES:
            raise _too_large(path)
        return _of_sheet(path, *read_workbook(path, content, dialect.sheet), dialect)
    text, notes = decoded(path, content, dialect.encoding)
    delimiter = dialect.delimiter
    if declared := re.match(r'"?sep=(.)"?$', text, re.MULTILINE):  # Excel's own hint
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    text, skipped = _table_alone(path, text, delimiter, dialect)
    if delimiter in (None, " ") and (flat := flattened(text)):
        text, delimiter = flat, " "
        notes.append("each component of a bracketed vector is a column")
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
    return Cells(blocks[0].rows(), notes, lines, delimiter == " ", blocks[1:], skipped)


def _table_alone(
    path: str, text: str, delimiter: str | None, dialect: Dialect
) -> tuple[str, list[int]]:
    """The text with all other lines blank, so that rows keep their numbers, and those lines."""
    lines = text.split("\n")
    others = other_lines(path, lines, delimiter, dialect.table)
    for n in others:
        lines[n] = ""
    return "\n".join(lines).rstrip("\n") if others else text, [n + 1 for n in others]


def _of_sheet(path: str, rows: list[Row], notes: list[str], dialect: Dialect) -> Cells:
    lines = [""] * rows[-1].line
    for line, cells in rows:
        lines[line - 1] = "\t".join(" ".join(cell.split()) for cell in cells).rstrip()
    others = {n + 1 for n in other_lines(path, lines, "\t", dialect.table)}
    return Cells([row for row in rows if row.line not in others], notes, skipped=sorted(others))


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
