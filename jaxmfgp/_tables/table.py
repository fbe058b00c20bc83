"""A table's names, rows and numbers. No row that may hold data is dropped unasked."""

import io
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, groupby, islice
from operator import not_
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmfgp._data.checks import positions
from jaxmfgp._data.labels import is_missing
from jaxmfgp._tables.cells import (
    COMMENT,
    CellError,
    Row,
    Uncalculated,
    are_units,
    is_blank,
    is_note,
    is_number,
    is_remarks,
    is_rule,
    lacks_number,
    likely_mark,
    parse,
    split,
    unguarded,
)
from jaxmfgp._tables.lines import lines_of
from jaxmfgp._tables.locating import Place, locate

# Before 3.1, pandas' default parser could be wrong in the last digit.
_IS_EXACT = [int(part) for part in pd.__version__.split(".")[:2]] >= [3, 1]
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}
MAX_BYTES = 500 * 10**6
_HEAD_LINES = 1000  # are split into cells here, and show the decimal mark
_BLOCK_LINES = 20_000  # of the rest go to pandas at a time
_MOST_LISTED = 30
_INDEX_NAME = re.compile(r"|Unnamed: \d+")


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
    """Some of a table's rows. Columns count as in the file.

    Attributes:
        numbers: the columns that pandas has read, which hold only finite numbers.
        filled: the columns that are not empty.
    """

    rows: Callable[[], list[Row]]
    numbers: dict[int, np.ndarray]
    filled: set[int]

    @classmethod
    def of(cls, rows: list[Row]) -> "Block":
        columns = zip(*(row.cells for row in rows), strict=True)
        return cls(lambda: rows, {}, {c for c, cells in enumerate(columns) if any(cells)})


@dataclass(frozen=True)
class Table:
    path: str
    names: list[str] | None
    blocks: list[Block]
    bulk_mark: str  # the decimal mark that pandas was given
    file_columns: list[int]  # of the columns in the file, where empty ones count too
    dialect: Dialect
    notes: list[str]
    derivative_columns: Sequence[int] = ()

    @property
    def width(self) -> int:
        return len(self.file_columns)

    @cached_property
    def data_columns(self) -> list[int]:
        """All but an unnamed index in front, remarks at the end, and derivatives."""
        has_index = self.names is not None and _INDEX_NAME.fullmatch(self.names[0]) is not None
        columns = range(has_index, self.width - len(self.remarks))
        return [column for column in columns if column not in self.derivative_columns]

    @cached_property
    def remarks(self) -> list[int]:
        found: list[int] = []
        for column in range(self.width - 1, 0, -1):
            if not is_remarks(self.name(column), (c for _, c in self.cells(column))):
                break
            found.insert(0, column)
        return found

    def cells(self, column: int) -> Iterator[tuple[int, str]]:
        """Each with its line."""
        own = self.file_columns[column]
        return ((row.line, row.cells[own]) for row in self._rows())

    def complete(self, columns: Sequence[int], texts: Sequence[int] = ()) -> "Table":
        """Without the rows that lack one of these numbers or texts, if the user asked for that."""
        if not self.dialect.drop_missing:
            return self
        wanted, blocks, total = {self.file_columns[c] for c in columns}, [], 0
        dropped = {line for c in texts for line, cell in self.cells(c) if is_missing(cell)}
        for block in self.blocks:
            rows = block.rows() if texts or not wanted <= block.numbers.keys() else []
            dropped |= {row.line for row in rows if any(lacks_number(row.cells[c]) for c in wanted)}
            blocks.append(Block.of([r for r in rows if r.line not in dropped]) if rows else block)
            total += len(rows) or max(map(len, block.numbers.values()), default=0)
        if len(dropped) == total:
            raise ValueError(
                f"{self.path}: every row lacks a number, so --drop-missing leaves none; "
                "choose other columns with --inputs and --target."
            )
        if 2 * len(dropped) > total:
            raise ValueError(
                f"{self.path}: --drop-missing would drop {len(dropped)} of {total} rows "
                f"({_listed(dropped)}), so the table was probably misread. Check --inputs and "
                "--target, or delete those rows if so many runs did fail."
            )
        note = f"dropped {len(dropped)} row(s) with missing values: {_listed(dropped, None)}"
        return replace(self, blocks=blocks, notes=[*self.notes, note]) if dropped else self

    def name(self, column: int) -> str:
        return (self.names[column] if self.names else "") or f"column {column + 1}"

    def find(self, wanted: Sequence[str]) -> list[int]:
        """Columns by name or, where no name matches, by number from 1."""
        names = [self.name(column) for column in range(self.width)]
        by_number = {str(i + 1): name for i, name in enumerate(names) if str(i + 1) not in names}
        return positions([by_number.get(name, name) for name in wanted], names, self.path)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Those that pandas has read, between those of all other rows, which are parsed as one."""
        wanted = [self.file_columns[column] for column in columns]
        unread = [[] if b.numbers.keys() >= {*wanted} else b.rows() for b in self.blocks]
        values, mark = self._parsed([row for rows in unread for row in rows], columns)
        if mark != self.bulk_mark:  # the first rows suggested the wrong decimal mark
            return self._parsed([*self._rows()], columns)[0]
        pieces = np.split(values, np.cumsum([*map(len, unread)])[:-1])
        for i, block in enumerate(self.blocks):
            if block.numbers.keys() >= {*wanted}:
                pieces[i] = np.column_stack([block.numbers[c] for c in wanted])
        return np.concatenate(pieces)

    def check_no_totals(self, values: np.ndarray) -> None:
        """Refuse a last row of `numbers` that sums the others or, set apart, averages them."""
        if len(values) < 4 or values.shape[1] < 2:
            return
        above, last = values[:-1], values[-1]
        is_sum = np.allclose(last, above.sum(0), rtol=1e-3, atol=0) and np.count_nonzero(last) > 1
        if is_sum or (np.abs(last - above.mean(0)) < 1e-3 * above.std(0)).all():
            *_, before, line = (row.line for row in self._rows())
            if is_sum or line > before + 1:
                raise ValueError(
                    f"{self.path}, line {line} holds the {'totals' if is_sum else 'means'} of the "
                    "rows above it; delete it, or start it with #. If it is a run, move it up."
                )

    def numbers_or_nan(self, columns: Sequence[int]) -> np.ndarray:
        """Like `numbers`, but a cell that is empty or marks a missing result gives NaN."""
        rows = [*self._rows()]
        wanted = [self.file_columns[column] for column in columns]
        gaps = np.array([[lacks_number(row.cells[c]) for c in wanted] for row in rows])
        filled = [
            Row(row.line, ["0" if lacks_number(cell) else cell for cell in row.cells])
            for row in rows
        ]
        return np.where(gaps, np.nan, self._parsed(filled, columns)[0])

    def texts(self) -> list[list[str]]:
        """Every row's cells."""
        cells = ([row.cells[c] for c in self.file_columns] for row in self._rows())
        return [
            ["" if type(c) is Uncalculated else unguarded(str(c), is_name=False) for c in row]
            for row in cells
        ]

    def _rows(self) -> Iterator[Row]:
        return (row for block in self.blocks for row in block.rows())

    def _parsed(self, rows: list[Row], columns: Sequence[int]) -> tuple[np.ndarray, str]:
        wanted = [self.file_columns[column] for column in columns]
        try:
            values, mark = parse([r.cells[c] for r in rows for c in wanted], self.dialect.decimal)
        except CellError as error:
            row, used = divmod(error.index, len(columns))
            name = f" ({self.name(columns[used])!r})" if self.names else ""
            where = f"{self.path}, line {rows[row].line}, column {wanted[used] + 1}{name}"
            raise ValueError(f"{where}: {error}.") from None
        return values.reshape(len(rows), len(columns)), mark


def _cleaned(name: str) -> str:
    visible = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", re.sub("[\ufeff\u200b]", "", name))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def read_table(path: str, dialect: Dialect, expected: Sequence[str] = ()) -> Table:
    """The stages run one way: bytes, lines, the table's place and header, and its rows' cells.

    Names that are `expected` in the header help to find a table with many empty cells.
    """
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    is_workbook, delimiter = content.startswith(b"PK\x03\x04"), dialect.delimiter
    if is_workbook:
        from jaxmfgp._tables import workbook  # only workbooks pay for importing openpyxl
    if max(len(content), workbook.unpacked_size(content) if is_workbook else 0) > MAX_BYTES:
        raise ValueError(
            f"{path} is past the limit of {MAX_BYTES // 10**6} MB of table; "
            "split it, or pass arrays to the library."
        )
    sheet: dict[int, list[str]] = {}  # a workbook's own cells, by line
    if is_workbook:
        sheet, notes = workbook.read_workbook(path, content, dialect.sheet)
        lines, delimiter = workbook.as_lines(sheet), "\t"
    else:
        lines, notes = lines_of(path, content, dialect.encoding)
        if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # as Excel takes it
            lines[0], delimiter = "", delimiter or hint[1]
    place, body = locate(path, lines, delimiter, dialect.table, expected)
    names, header, has_remarks = _header(path, lines, place)
    start, delimiter = max(place.first, header + 1), place.shape.delimiter
    end = next(n + 1 for n in range(len(body))[::-1] if body[n])
    widths = (len(split(line, delimiter)) for line in body[start : start + _HEAD_LINES] if line)
    width = len(names) if names else statistics.mode(widths)
    others = compress(range(len(body)), map(not_, body))
    skipped = {n + 1 for n in others if n != header and not is_blank(lines[n])}

    def rows_of(first: int, last: int) -> list[Row]:
        rows = []
        for n, line in enumerate(body[first:last], first + 1):
            cells = sheet[n] if sheet and line else split(line, delimiter)
            if is_note(cells, width):
                skipped.add(n)
            elif any(cells):
                rows.append(_fitted(path, Row(n, cells), width, has_remarks, dialect))
        return rows

    head = rows_of(start, rest := len(body) if sheet else start + _HEAD_LINES)
    blocks = [Block.of(head)]
    mark = dialect.decimal or likely_mark([cell for row in head for cell in row.cells])
    for first in range(rest, end, _BLOCK_LINES):
        rows = partial(rows_of, first, last := min(first + _BLOCK_LINES, end))
        columns = _by_pandas("\n".join(body[first:last]), delimiter, width, mark)
        blocks.append(Block(rows, *columns) if columns else Block.of(rows()))
    if skipped:
        notes.append(f"skipped {_listed(skipped)}: titles, units or comments")
    names = names and [unguarded(_cleaned(name), is_name=True) for name in names]
    used = [c for c in range(width) if (names and names[c]) or any(c in b.filled for b in blocks)]
    return Table(path, names and [names[c] for c in used], blocks, mark, used, dialect, notes)


def _header(path: str, lines: list[str], place: Place) -> tuple[list[str] | None, int, bool]:
    """The names, their line or -1, and whether the last is of remarks, which rows may leave out.

    A column of remarks can hide the header from `locate`, if the first rows leave it out.
    """
    shape, delimiter = place.shape, place.shape.delimiter
    head = lines[place.first : min(place.last, place.first + _HEAD_LINES) + 1]
    rows = [split(line, delimiter) for line in head if line]
    above = [*islice((n for n in range(place.first)[::-1] if not is_blank(lines[n])), 4)]
    unsure = ((n, own) for n in above for own in shape.readings(lines[n]) if own)
    for header, words in [(place.top, place.names)] if place.names else unsure:
        last = (" ".join(cells[len(words) - 1 :]).strip() for cells in rows)
        are_names = all(words) and not any(map(is_number, words)) and not are_units(words)
        before = (cell for cells in rows for cell in cells[len(words) - 2 : len(words) - 1])
        if are_names and any(map(is_number, before)) and is_remarks(words[-1], last):
            return words, header, True
    if place.names and delimiter == " " and _are_split_names(lines, place):
        raise ValueError(
            f"{path}, line {place.top + 1}: some names in the header seem to have spaces, so they "
            f"cannot be matched to the {shape.width} columns. Give each column one name, in quotes "
            "if it has spaces."
        )
    if place.names:
        return place.names, place.top, False
    cells = split(lines[above[0]], delimiter) if above else []
    if (count := sum(map(bool, cells))) > 1 and not is_note(cells):
        raise ValueError(
            f"{path}, line {above[0] + 1}: {count} cells stand above rows of {shape.filled}. "
            "Give each column one name, in quotes if it has spaces, or start a title with #."
        )
    return None, place.first if not above and _is_numbering(path, place, rows) else -1, False


def _are_split_names(lines: list[str], place: Place) -> bool:
    """Whether a header has as many words as there are columns only by chance.

    The rule beneath then has fewer strokes, or a word repeats in names that wider gaps part.
    """
    header, rule = lines[place.top : place.top + 2]
    words, aligned = place.shape.readings(header)
    is_underlined = is_rule(rule) and len(header.rstrip()) > rule.rstrip().rfind(" ")
    has_other_strokes = is_underlined and 1 < len(rule.split()) < len(words)
    has_repeats = len({*words}) < len(words) and 1 < len(aligned) < len(words)
    return words == place.names and (has_other_strokes or has_repeats)


def _is_numbering(path: str, place: Place, rows: list[list[str]]) -> bool:
    """The header 0,1,2 that pandas writes for unnamed columns, above rows of fractions.

    It may be a row, unless the fractions are spelt as pandas spells them, or lie far from it.
    """
    columns = [*zip(*rows[1:], strict=False)]
    is_count = len(rows[0]) > 1 and rows[0] == [*map(str, range(len(rows[0])))]
    if not is_count or all(any(map(str.isdecimal, cells)) for cells in columns):
        return False
    is_pandas = any(re.search(r"\.0$|\d{16}", cell) for cells in columns for cell in cells)
    values = pd.DataFrame(rows[1:]).apply(pd.to_numeric, errors="coerce")
    is_far = ((values.columns - values.median()).abs() > values.max() - values.min()).any()
    if len(columns) == 2 or not (is_pandas or is_far):
        raise ValueError(
            f"{path}, line {place.first + 1}: {','.join(rows[0][:3])!r} may be a header or a row; "
            "name the columns in a header, or write it as 0.0,1.0."
        )
    return True


def _fitted(path: str, row: Row, width: int, has_remarks: bool, dialect: Dialect) -> Row:
    """The row with as many cells as the table has."""
    cells, words = row.cells, row.cells[width - 1 :]
    if len(cells) == width:
        return row
    if has_remarks and len(cells) >= width - 1 and not (words and is_number(words[0])):
        return Row(row.line, [*cells[: width - 1], " ".join(words)])
    if len(cells) < width and dialect.drop_missing:  # which cell it lacks cannot be known
        return Row(row.line, [""] * width)
    if len(cells) < width or any(cells[width:]):
        raise ValueError(
            f"{path}, line {row.line}, column {min(len(cells), width) + 1}: the row has "
            f"{len(cells)} cells, where the table has {width}; correct it and its quotation marks, "
            "or start it with #."
        )
    return Row(row.line, cells[:width])


def _by_pandas(
    text: str, delimiter: str, width: int, decimal: str
) -> tuple[dict[int, np.ndarray], set[int]] | None:
    """The `numbers` and the `filled` columns of a block, where pandas reads it as `split` would.

    None if anything in it needs a closer look: a comment, a blank line, a row of another width.
    """
    if delimiter == decimal or not delimiter.isascii():
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            decimal=decimal,
            header=None,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_PRECISION,
        )
    except (ValueError, OverflowError):
        return None
    if len(frame) != text.count("\n") + 1 or frame.shape[1] < width:
        return None
    numeric = {c: frame[c].to_numpy(float) for c in frame if frame[c].dtype.kind in "if"}
    numbers = {c: values for c, values in numeric.items() if np.isfinite(values).all()}
    words = {c: frame[c].astype(str).str.strip() for c in frame if c not in numbers}
    filled = {*numbers, *(c for c, cells in words.items() if (cells != "").any())}
    # pandas fills short rows up in silence, which only a last column of numbers would show.
    is_whole = width - 1 in numbers or (
        delimiter != " " and text.count(delimiter) == (frame.shape[1] - 1) * len(frame)
    )
    has_comment = 0 in words and any(map(COMMENT.match, words[0]))
    if not numbers or max(filled) >= width or not is_whole or has_comment:
        return None
    return numbers, filled


def _listed(lines: Iterable[int], most: int | None = _MOST_LISTED) -> str:
    """Such as "lines 1-4, 7"."""
    successive = groupby(enumerate(sorted(lines)), lambda pair: pair[1] - pair[0])
    runs = [[n for _, n in run] for _, run in successive]
    words = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:most]]
    more = sum(map(len, runs[len(words) :]))
    noun = "lines" if sum(map(len, runs)) > 1 else "line"
    text = f"{noun} {', '.join(words)}"
    return f"{text} and {more} more" if more else text
