"""A table's names, rows and numbers. No row that may hold data is ever dropped."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmfgp._data.names import positions
from jaxmfgp._tables import numbers
from jaxmfgp._tables.bulk import Parsed, parsed
from jaxmfgp._tables.cells import Dialect, Row, read_cells
from jaxmfgp._tables.header import find_header, has_number, is_comment, is_note

_INDEX_NAME = re.compile(r"|Unnamed: \d+")


@dataclass(frozen=True)
class Table:
    path: str
    names: list[str] | None
    parts: list[list[Row] | Parsed]  # in the file's order; all rows have one width
    bulk_mark: str  # the decimal mark that the parsed blocks were read with
    file_columns: list[int]  # of the columns in the file, where empty ones count too
    decimal: str | None
    notes: list[str]

    @property
    def width(self) -> int:
        return len(self.file_columns)

    @property
    def data_columns(self) -> list[int]:
        """All but an unnamed index in front."""
        has_index = self.names is not None and _INDEX_NAME.fullmatch(self.names[0]) is not None
        return list(range(has_index, self.width))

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
        if mark != self.bulk_mark and any(is_ready):  # the head misled; all cells must settle it
            values, _ = self._gathered(columns, [False] * len(self.parts))
        return values

    def texts(self) -> list[list[str]]:
        """Every row's cells."""
        rows = (row for part in self.parts for row in self._rows(part))
        return [[row.cells[c] for c in self.file_columns] for row in rows]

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
            values, mark = numbers.parse([r.cells[c] for r in rows for c in wanted], self.decimal)
        except numbers.CellError as error:
            row, used = divmod(error.index, len(columns))
            name = f" ({self.name(columns[used])!r})" if self.names else ""
            where = f"{self.path}, line {rows[row].line}, column {wanted[used] + 1}{name}"
            raise ValueError(f"{where}: {error}.") from None
        return values.reshape(len(rows), len(columns)), mark


def read_table(path: str, dialect: Dialect) -> Table:
    cells = read_cells(path, dialect)
    numeric = (row for row in cells.rows if not is_comment(row) and has_number(row))
    widths = Counter(len(row.cells) for row, _ in zip(numeric, range(1000), strict=False))
    if not widths:
        raise ValueError(f"{path} has no rows of numbers; check the file, or pass --delimiter.")
    width = widths.most_common(1)[0][0]
    names, start = find_header(path, cells, width)
    width = max(width, len(names or ()))

    head = _data_rows(path, cells.rows[start:], width)
    if not head:
        raise ValueError(f"{path} has a header but no rows; check the file.")
    parts: list[list[Row] | Parsed] = [head]
    skipped = len(cells.rows) - len(head) - (names is not None)
    sample = [cell for row in head for cell in row.cells] if cells.rest else []
    mark = dialect.decimal or numbers.likely_mark(sample)
    for block in cells.rest:
        if whole := parsed(block, width, mark):
            parts.append(whole)
        else:
            parts.append(kept := _data_rows(path, rows := block.rows(), width))
            skipped += len(rows) - len(kept)

    notes = cells.notes + [f"skipped {skipped} line(s) of titles, units or comments"] * bool(
        skipped
    )
    names = names and [_cleaned(name) for name in names + [""] * (width - len(names))]
    used = [c for c in range(width) if (names and names[c]) or any(_fills(p, c) for p in parts)]
    return Table(
        path, names and [names[c] for c in used], parts, mark, used, dialect.decimal, notes
    )


def _data_rows(path: str, rows: Sequence[Row], width: int) -> list[Row]:
    return [_fitted(path, row, width) for row in rows if not is_note(row, width)]


def _fills(part: list[Row] | Parsed, column: int) -> bool:
    return column in part.filled if isinstance(part, Parsed) else any(r.cells[column] for r in part)


def _fitted(path: str, row: Row, width: int) -> Row:
    if len(row.cells) == width:
        return row
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"{path}, line {row.line}, column {min(len(row.cells), width) + 1}: the row has "
            f"{len(row.cells)} cells, where the table has {width}; correct it, or start it with #."
        )
    return Row(row.line, row.cells[:width])


def _cleaned(name: str) -> str:
    visible = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", re.sub("[\ufeff\u200b]", "", name))
    return " ".join(unicodedata.normalize("NFC", visible).split())
