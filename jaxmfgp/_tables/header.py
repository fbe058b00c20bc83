"""Tell a table's header, titles and comments from its rows."""

import re
from collections.abc import Sequence

from jaxmfgp._tables.cells import COMMENT, Cells, Row
from jaxmfgp._tables.numbers import is_number

_MISSING = re.compile(r"|[-+]?(nan|inf)|n/?a|null|none|[-?*]+|#.*", re.IGNORECASE)
_RULE_OR_UNIT = re.compile(r"|[=_-]{3,}|\[.*\]|\(.*\)")


def find_header(path: str, cells: Cells, width: int) -> tuple[list[str] | None, int]:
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
    found = [(i, n) for i, n in found if not is_comment(rows[i])] or [
        (i, n) for i, n in found if i == first - 1
    ]
    if not found:
        above = rows[first - 1]
        if first and not is_comment(above) and len(_filled(above)) > 1:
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
    if is_note(row, width) or not has_number(row):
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
    names = [COMMENT.sub("", row.cells[0], 1) if is_comment(row) else row.cells[0], *row.cells[1:]]
    if cells.spaced_lines is not None:
        names = [name for name in names if name]
        if len(names) > width:  # names with single spaces, aligned with wider gaps
            line = cells.spaced_lines[row.line - 1].strip()
            names = re.split(r"\s{2,}|\t", COMMENT.sub("", line, 1) if is_comment(row) else line)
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


def is_comment(row: Row) -> bool:
    return COMMENT.match(row.cells[0]) is not None


def is_note(row: Row, width: int) -> bool:
    """A comment, unless it could be a row whose first cell only starts like one."""
    return is_comment(row) and not (
        len(row.cells) == width > 1 and row.cells[0] not in "#%!//" and has_number(row)
    )


def has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]
