"""A table's names, rows and numbers. No row that may hold data is dropped unasked."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmfgp._data.checks import positions
from jaxmfgp._data.names import is_missing
from jaxmfgp._tables import numbers, remarks
from jaxmfgp._tables.bulk import Parsed, parsed
from jaxmfgp._tables.cells import Cells, Dialect, read_cells
from jaxmfgp._tables.header import find_header
from jaxmfgp._tables.rows import Row, listed

_INDEX_NAME = re.compile(r"|Unnamed: \d+")


@dataclass(frozen=True)
class Table:
    path: str
    names: list[str] | None
    parts: list[list[Row] | Parsed]  # in the file's order; all rows have one width
    bulk_mark: str  # the decimal mark that the parsed blocks were read with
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
            if not remarks.is_remarks(self.name(column), (c for _, c in self.cells(column))):
                break
            found.insert(0, column)
        return found

    def cells(self, column: int) -> Iterator[tuple[int, str]]:
        """Each with its line."""
        own = self.file_columns[column]
        return ((row.line, row.cells[own]) for part in self.parts for row in self._rows(part))

    def complete(self, columns: Sequence[int], texts: Sequence[int] = ()) -> "Table":
        """Without the rows that lack one of these numbers or texts, if the user asked for that."""
        if not self.dialect.drop_missing:
            return self
        wanted, parts, dropped = {self.file_columns[c] for c in columns}, [], list[int]()
        unlabelled = {line for c in texts for line, cell in self.cells(c) if is_missing(cell)}
        for part in self.parts:
            if unlabelled or not (isinstance(part, Parsed) and part.numbers.keys() >= wanted):
                rows = self._rows(part)
                lines = {
                    r.line
                    for r in rows
                    if r.line in unlabelled or any(numbers.is_missing(r.cells[c]) for c in wanted)
                }
                part = [row for row in rows if row.line not in lines]
                dropped += sorted(lines)
            parts.append(part)
        if not dropped:
            return self
        if not any(parts):
            raise ValueError(
                f"{self.path}: every row lacks a number, so --drop-missing leaves none; "
                "choose other columns with --inputs and --target."
            )
        total = sum(part.n_rows if isinstance(part, Parsed) else len(part) for part in self.parts)
        if 2 * len(dropped) > total:
            raise ValueError(
                f"{self.path}: --drop-missing would drop {len(dropped)} of {total} rows "
                f"({listed(dropped)}), so the table was probably misread. Check --inputs and "
                "--target, or delete those rows if so many runs did fail."
            )
        note = f"dropped {len(dropped)} row(s) with missing values: {listed(dropped, None)}"
        return replace(self, parts=parts, notes=[*self.notes, note])

    def name(self, column: int) -> str:
        return (self.names[column] if self.names else "") or f"column {column + 1}"

    def find(self, wanted: Sequence[str]) -> list[int]:
        """Columns by name or, where no name matches, by number from 1."""
        names = [self.name(column) for column in range(self.width)]
        by_number = {str(i + 1): name for i, name in enumerate(names) if str(i + 1) not in names}
        return positions([by_number.get(name, name) for name in wanted], names, self.path)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        wanted = [self.file_columns[column] for column in columns]
        is_ready = [isinstance(p, Parsed) and p.numbers.keys() >= {*wanted} for p in self.parts]
        values, mark = self._gathered(columns, is_ready)
        if mark != self.bulk_mark and any(is_ready):
            # The first rows suggested the wrong decimal mark, so all cells are parsed again.
            values, _ = self._gathered(columns, [False] * len(self.parts))
        return values

    def numbers_or_nan(self, columns: Sequence[int]) -> np.ndarray:
        """Like `numbers`, but a cell that is empty or marks a missing result gives NaN."""
        rows = [row for part in self.parts for row in self._rows(part)]
        wanted = [self.file_columns[column] for column in columns]
        is_gap = np.array([[numbers.is_missing(row.cells[c]) for c in wanted] for row in rows])
        filled = [
            Row(row.line, ["0" if numbers.is_missing(cell) else cell for cell in row.cells])
            for row in rows
        ]
        return np.where(is_gap, np.nan, self._parsed(filled, columns)[0])

    def texts(self) -> list[list[str]]:
        """Every row's cells."""
        rows = (row for part in self.parts for row in self._rows(part))
        cells = ([row.cells[c] for c in self.file_columns] for row in rows)
        return [["" if type(c) is numbers.Uncalculated else str(c) for c in row] for row in cells]

    def _gathered(self, columns: Sequence[int], is_ready: list[bool]) -> tuple[np.ndarray, str]:
        """The ready blocks' numbers, between those of all other rows, which are parsed as one."""
        wanted = [self.file_columns[column] for column in columns]
        parts = zip(self.parts, is_ready, strict=True)
        split = [[] if ready else self._rows(part) for part, ready in parts]
        values, mark = self._parsed([row for rows in split for row in rows], columns)
        pieces = np.split(values, np.cumsum([len(rows) for rows in split])[:-1])
        for i, part in enumerate(self.parts):
            if is_ready[i] and isinstance(part, Parsed):
                pieces[i] = np.column_stack([part.numbers[c] for c in wanted])
        return np.concatenate(pieces), mark

    def _rows(self, part: list[Row] | Parsed) -> list[Row]:
        return part.block.rows() if isinstance(part, Parsed) else part

    def _parsed(self, rows: list[Row], columns: Sequence[int]) -> tuple[np.ndarray, str]:
        wanted = [self.file_columns[column] for column in columns]
        try:
            values, mark = numbers.parse(
                [r.cells[c] for r in rows for c in wanted], self.dialect.decimal
            )
        except numbers.CellError as error:
            row, used = divmod(error.index, len(columns))
            name = f" ({self.name(columns[used])!r})" if self.names else ""
            where = f"{self.path}, line {rows[row].line}, column {wanted[used] + 1}{name}"
            raise ValueError(f"{where}: {error}.") from None
        return values.reshape(len(rows), len(columns)), mark


def read_table(path: str, dialect: Dialect) -> Table:
    cells = read_cells(path, dialect)
    ragged = remarks.ragged_header(path, cells)
    width = len(ragged.names or ()) if ragged else _usual_width(cells)
    names, header, start = ragged or find_header(path, cells, width)
    width = max(width, len(names or ()))
    skipped = [row.line for i, row in enumerate(cells.rows[:start]) if i != header]

    def data_rows(rows: Sequence[Row]) -> list[Row]:
        kept = []
        for row in rows:
            if row.is_note(width):
                skipped.append(row.line)
            else:
                kept.append(
                    _fitted(path, remarks.joined(row, width) if ragged else row, width, dialect)
                )
        return kept

    if not (head := data_rows(cells.rows[start:])):
        raise ValueError(f"{path} has a header but no rows; check the file.")
    sample = [cell for row in head for cell in row.cells] if cells.rest else []
    mark = dialect.decimal or numbers.likely_mark(sample)
    parts: list[list[Row] | Parsed] = [head]
    for block in cells.rest:
        parts.append(parsed(block, width, mark) or data_rows(block.rows()))

    skipped = sorted([*skipped, *cells.skipped])
    notes = cells.notes + [f"skipped {listed(skipped)}: titles, units or comments"] * bool(skipped)
    names = names and [_cleaned(name) for name in names + [""] * (width - len(names))]
    used = [c for c in range(width) if (names and names[c]) or any(_fills(p, c) for p in parts)]
    return Table(path, names and [names[c] for c in used], parts, mark, used, dialect, notes)


def _usual_width(cells: Cells) -> int:
    """The commonest number of cells in a line.

    Each line counts by its share of numbers, so that a long preamble cannot outvote a few rows.
    """
    votes = defaultdict[int, float](float)
    for row in cells.rows[:1000] + cells.rows[1000:][-1000:]:
        if not row.is_comment:
            votes[len(row.cells)] += sum(map(numbers.is_number, row.cells)) / len(row.filled)
    return max(votes, key=votes.__getitem__, default=0)


def _fills(part: list[Row] | Parsed, column: int) -> bool:
    return column in part.filled if isinstance(part, Parsed) else any(r.cells[column] for r in part)


def _fitted(path: str, row: Row, width: int, dialect: Dialect) -> Row:
    if len(row.cells) == width:
        return row
    if len(row.cells) < width and dialect.drop_missing:  # which cell it lacks cannot be known
        return Row(row.line, [""] * width)
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"{path}, line {row.line}, column {min(len(row.cells), width) + 1}: the row has "
            f"{len(row.cells)} cells, where the table has {width}; correct it, or start it with #."
        )
    return Row(row.line, row.cells[:width])


def _cleaned(name: str) -> str:
    visible = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", re.sub("[\ufeff\u200b]", "", name))
    return " ".join(unicodedata.normalize("NFC", visible).split())
