"""Tell a table's header from its preamble, its units and its rows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxmfgp._tables.cells import Cells
from jaxmfgp._tables.numbers import MISSING, is_number
from jaxmfgp._tables.rows import COMMENT, DECLARATION, Row, is_marked_unit_or_rule

_LONGEST_PREAMBLE = 300


class Header(NamedTuple):
    names: list[str] | None
    row: int | None  # the positions of its row, and of the first row of data
    start: int


def find_header(path: str, cells: Cells, width: int) -> Header:
    rows = cells.rows
    first = next((i for i, row in enumerate(rows) if _is_data(row, width, cells)), None)
    if first is None:
        raise ValueError(f"{path} has no rows of numbers; check the file, or pass --delimiter.")
    if first == 0 and _is_numbering(rows):
        if width == 2:
            raise ValueError(
                f"{path}, line {rows[0].line}: '0,1' may be a header or a row; "
                "name the columns in a header, or write it as 0.0,1.0."
            )
        return Header(None, 0, 1)
    first = _past_the_preamble(cells, first, width)
    if declared := _declared(cells, first, width):
        return declared
    filled = min(max(len(row.filled) for row in rows[first : first + 50]), width)
    found = {i: names for i in range(first) if (names := _as_names(rows[i], width, filled, cells))}
    found = {i: n for i, n in found.items() if not (i - 1 in found and rows[i].is_rule_or_units)}
    # A plain line is preferred as the header. A comment can be one only just above the data.
    chosen = [i for i in found if not rows[i].is_comment] or [
        i for i in found if _past_the_units(rows, i) >= first
    ]
    if not chosen:
        above = rows[first - 1]
        if first and not above.is_note(width) and len(above.filled) > 1:
            raise ValueError(
                f"{path}, line {above.line}: {len(above.filled)} cells stand above rows of "
                f"{filled}. Give each column one name, in quotes if it has spaces, or start a "
                "title with #."
            )
        return Header(None, None, first)
    index = chosen[-1]
    is_second = len(chosen) > 1 and rows[chosen[-2]].line == rows[index].line - 1
    if is_second and not cells.is_spaced:
        index = chosen[-2]  # the second is then reported as a row, rather than guessed at
    return Header(found[index], index, _past_the_units(rows, index))


def _past_the_preamble(cells: Cells, first: int, width: int) -> int:
    """Free text may hold numbers. It ends at a header that is set apart, or is the only one."""
    rows, most = cells.rows, max(_count_numbers(row) for row in cells.rows[-20:])
    is_named = any(
        _as_names(row, width, width, cells) for row in rows[:first] if not row.is_comment
    )
    for i in range(first, min(len(rows) - 1, first + _LONGEST_PREAMBLE)):
        if len(rows[i].cells) == width and _count_numbers(rows[i]) >= most:
            break
        names, start = _as_names(rows[i], width, width, cells), _past_the_units(rows, i)
        is_apart = start > i + 1 or rows[i].line > rows[i - 1].line + 1
        is_header = names and len({*names}) == len(names) and not any(map(MISSING.fullmatch, names))
        is_above_data = start < len(rows) and _count_numbers(rows[start]) >= most
        if is_header and is_above_data and (is_apart or not is_named) and not rows[i].is_comment:
            return start
    return first


def _declared(cells: Cells, first: int, width: int) -> Header | None:
    """Names after a keyword, as in Tecplot's VARIABLES = "x" "y". They may run on over lines."""
    lines = [cells.lines[row.line - 1] for row in cells.rows[:first]] if cells.lines else []
    for i, line in enumerate(lines):
        if match := DECLARATION.match(line):
            later = lines[i + 1 :]
            text = " ".join([match[1], *(more for more in later if more.lstrip()[:1] == '"')])
            names = re.findall(r'"([^"]*)"', text) or re.split(r"[\s,;]+", text.strip())
            is_last = all(re.search('["=]', more) or COMMENT.match(more) for more in later)
            if len(names) == width and is_last:
                return Header(names, i, first)
    return None


def _past_the_units(rows: Sequence[Row], header: int) -> int:
    start = header + 1
    while start < len(rows) and rows[start].is_rule_or_units:
        start += 1
    return start


def _is_data(row: Row, width: int, cells: Cells) -> bool:
    if row.is_note(width) or not row.has_number:
        return False
    if all(map(is_number, row.filled)):
        return True
    if cells.is_spaced and is_number(row.cells[0]):
        return len(row.cells) >= width
    return len(row.cells) == width and (len(row.filled) > 2 or not _is_setting(row, cells))


def _is_setting(row: Row, cells: Cells) -> bool:
    """A line such as "Runs:, 12" above the header."""
    return row.cells[0].endswith((":", "=")) and row is not cells.rows[-1]


def _as_names(row: Row, width: int, filled: int, cells: Cells) -> list[str] | None:
    is_marked = all(map(is_marked_unit_or_rule, row.filled))
    is_directive = row.is_note(width) and not row.is_comment
    if is_marked or is_directive or all(map(MISSING.fullmatch, row.uncommented)):
        return None
    names = row.uncommented
    if cells.is_spaced:
        names = [name for name in names if name]
        if len(names) > width:  # names with single spaces, aligned with wider gaps
            line = cells.lines[row.line - 1].strip()
            names = re.split(r"\s{2,}|\t", COMMENT.sub("", line, 1) if row.is_comment else line)
    count = sum(map(bool, names))
    if count < max(filled - 1, min(filled, 2)) or any(map(is_number, names)):
        return None
    if len(names) == filled - 1 and _is_counter(cells.rows[-1], cells.rows[-2]):
        return ["", *names]  # R and pandas leave the index out of the header
    return names if filled <= len(names) and not any(names[width:]) else None


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _is_counter(last: Row, before: Row) -> bool:
    is_whole = re.fullmatch("[0-9]{1,12}", last.cells[0]) is not None
    return is_whole and before.cells[0] == str(int(last.cells[0]) - 1)


def _is_numbering(rows: Sequence[Row]) -> bool:
    """The header 0,1,2 that pandas writes for unnamed columns, above rows of fractions."""
    is_count = rows[0].cells == [str(i) for i in range(len(rows[0].cells))]
    columns = zip(*(row.cells for row in rows[1:1000]), strict=False)
    is_fractional = any(not any(map(str.isdecimal, column)) for column in columns)
    return is_count and len(rows[0].cells) > 1 and is_fractional
