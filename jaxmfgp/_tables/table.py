"""Find a table's header and rows among its cells. No row that may hold data is ever dropped."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmfgp._data.names import positions
from jaxmfgp._tables import numbers
from jaxmfgp._tables.cells import COMMENT, Cells, Dialect, Row, read_cells
from jaxmfgp._tables.numbers import is_number

_MISSING = re.compile(r"|[-+]?(nan|inf)|n/?a|null|none|[-?*]+|#.*", re.IGNORECASE)
_RULE_OR_UNIT = re.compile(r"|[=_-]{3,}|\[.*\]|\(.*\)")
_INDEX_NAME = re.compile(r"|Unnamed: \d+")


@dataclass(frozen=True)
class Table:
    path: str
    names: list[str] | None
    rows: list[Row]  # all of one width
    file_columns: list[int]  # of the columns in the file, where empty ones count too
    decimal: str | None
    notes: list[str]

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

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
        try:
            values = numbers.parse(
                [row.cells[c] for row in self.rows for c in columns], self.decimal
            )
        except numbers.CellError as error:
            row, used = divmod(error.index, len(columns))
            number = self.file_columns[columns[used]] + 1
            name = f" ({self.name(columns[used])!r})" if self.names else ""
            where = f"{self.path}, line {self.rows[row].line}, column {number}{name}"
            raise ValueError(f"{where}: {error}.") from None
        return values.reshape(len(self.rows), len(columns))


def read_table(path: str, dialect: Dialect) -> Table:
    cells = read_cells(path, dialect)
    numeric = (row for row in cells.rows if not _is_comment(row) and _has_number(row))
    widths = Counter(len(row.cells) for row, _ in zip(numeric, range(1000), strict=False))
    if not widths:
        raise ValueError(f"{path} has no rows of numbers; check the file, or pass --delimiter.")
    width = widths.most_common(1)[0][0]
    names, start = _header(path, cells, width)
    width = max(width, len(names or ()))
    rows = [_fitted(path, row, width) for row in cells.rows[start:] if not _is_note(row, width)]
    if not rows:
        raise ValueError(f"{path} has a header but no rows; check the file.")
    notes = list(cells.notes)
    if skipped := len(cells.rows) - len(rows) - (names is not None):
        notes.append(f"skipped {skipped} line(s) of titles, units or comments")
    names = names and [_cleaned(name) for name in names + [""] * (width - len(names))]
    used = [c for c in range(width) if (names and names[c]) or any(row.cells[c] for row in rows)]
    if len(used) < width:
        rows = [Row(row.line, [row.cells[c] for c in used]) for row in rows]
    return Table(path, names and [names[c] for c in used], rows, used, dialect.decimal, notes)


def _header(path: str, cells: Cells, width: int) -> tuple[list[str] | None, int]:
    """The column names, if any, and the position of the first row of data."""
    rows = cells.rows
    first = next(i for i, row in enumerate(rows) if _is_data(row, width, cells))
    if first == 0 and _is_numbering(rows):
        if width == 2:
            raise ValueError(
                f"{path}, line {rows[0].line}: '0,1' may be a header or a row; "
                "name the columns in a header, or write it as 0.0,1.0."
            )
        return None, first + 1
    filled = min(max(len(_filled(row)) for row in rows[first : first + 50]), width)
    found = [
        (i, names) for i in range(first) if (names := _as_names(rows[i], width, filled, cells))
    ]
    # A plain line beats a comment, and of comments only the last line above the data counts.
    found = [(i, n) for i, n in found if not _is_comment(rows[i])] or [
        (i, n) for i, n in found if i == first - 1
    ]
    if not found:
        above = rows[first - 1]
        if first and not _is_comment(above) and len(_filled(above)) > 1:
            raise ValueError(
                f"{path}, line {above.line}: {len(_filled(above))} cells stand above rows of "
                f"{filled}. Give each column one name, in quotes if it has spaces, or start a "
                "title with #."
            )
        return None, first
    index, names = found[-1]
    is_second = len(found) > 1 and rows[found[-2][0]].line == rows[index].line - 1
    if is_second and cells.spaced_lines is None:
        index, names = found[-2]  # the second is then reported as a row, rather than guessed at
    while all(map(_RULE_OR_UNIT.fullmatch, rows[index + 1].cells)):
        index += 1
    return names, index + 1


def _is_data(row: Row, width: int, cells: Cells) -> bool:
    if _is_note(row, width) or not _has_number(row):
        return False
    if all(map(is_number, _filled(row))):
        return True
    if cells.spaced_lines is not None and is_number(row.cells[0]):
        return len(row.cells) >= width
    return len(row.cells) == width and (len(_filled(row)) > 2 or not _is_setting(row, cells))


def _is_setting(row: Row, cells: Cells) -> bool:
    """A line such as "Runs:, 12" above the header."""
    return row.cells[0].endswith((":", "=")) and row is not cells.rows[-1]


def _as_names(row: Row, width: int, filled: int, cells: Cells) -> list[str] | None:
    if all(map(_MISSING.fullmatch, row.cells)) or all(map(_RULE_OR_UNIT.fullmatch, row.cells)):
        return None
    names = [COMMENT.sub("", row.cells[0], 1) if _is_comment(row) else row.cells[0], *row.cells[1:]]
    if cells.spaced_lines is not None:
        names = [name for name in names if name]
        if len(names) > width:  # names with single spaces, aligned with wider gaps
            line = cells.spaced_lines[row.line - 1].strip()
            names = re.split(r"\s{2,}|\t", COMMENT.sub("", line, 1) if _is_comment(row) else line)
    count = sum(map(bool, names))
    if count < max(filled - 1, min(filled, 2)) or any(map(is_number, names)):
        return None
    if len(names) == filled - 1 and _is_counter(cells.rows[-1], cells.rows[-2]):
        return ["", *names]  # R and pandas leave the index out of the header
    return names if filled <= len(names) and not any(names[width:]) else None


def _is_counter(last: Row, before: Row) -> bool:
    return last.cells[0].isdecimal() and before.cells[0] == str(int(last.cells[0]) - 1)


def _is_numbering(rows: Sequence[Row]) -> bool:
    """The header 0,1,2 that pandas writes for unnamed columns, above rows of fractions."""
    is_count = rows[0].cells == [str(i) for i in range(len(rows[0].cells))]
    columns = zip(*(row.cells for row in rows[1:1000]), strict=False)
    is_fractional = any(not any(map(str.isdecimal, column)) for column in columns)
    return is_count and len(rows[0].cells) > 1 and is_fractional


def _fitted(path: str, row: Row, width: int) -> Row:
    if len(row.cells) == width:
        return row
    if len(row.cells) < width or any(row.cells[width:]):
        raise ValueError(
            f"{path}, line {row.line}, column {min(len(row.cells), width) + 1}: the row has "
            f"{len(row.cells)} cells, where the table has {width}; correct it, or start it with #."
        )
    return Row(row.line, row.cells[:width])


def _is_comment(row: Row) -> bool:
    return COMMENT.match(row.cells[0]) is not None


def _is_note(row: Row, width: int) -> bool:
    """A comment, unless it could be a row whose first cell only starts like one."""
    return _is_comment(row) and not (
        len(row.cells) == width > 1 and row.cells[0] not in "#%!//" and _has_number(row)
    )


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _cleaned(name: str) -> str:
    visible = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", re.sub("[\ufeff\u200b]", "", name))
    return " ".join(unicodedata.normalize("NFC", visible).split())
