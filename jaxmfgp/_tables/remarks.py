"""A last column of remarks, which rows may leave out or fill with several words."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice

from jaxmfgp._tables.cells import Cells
from jaxmfgp._tables.header import Header, find_header
from jaxmfgp._tables.numbers import MISSING, is_number
from jaxmfgp._tables.rows import REMARKS, Row


def is_remarks(name: str, cells: Iterable[str]) -> bool:
    """An output that is missing or mistyped throughout must not pass for remarks."""
    has_words, numbers, count = False, 0, 0
    for count, cell in enumerate(islice(cells, 5000), 1):
        numbers += is_number(cell)
        if numbers and (not REMARKS.fullmatch(name) or (count > 20 and 2 * numbers > count)):
            return False
        has_words |= not MISSING.fullmatch(cell) and not re.match(r"[-+(<>~$€£]*[.,]?\d", cell)
    return 2 * numbers < count if REMARKS.fullmatch(name) else has_words


def ragged_header(path: str, cells: Cells) -> Header | None:
    """The header, if it ends in one column of remarks, so that rows may differ in length."""
    rows = [row for row in cells.rows if row.has_number and not row.is_comment][-200:]
    ends = Counter(_last_number(row) + 2 for row in rows)
    width = min((end for end, n in ends.items() if 4 * n > len(rows)), default=0)
    if not width:
        return None
    even = [joined(row, width) if row.has_number else row for row in cells.rows]
    try:
        header = find_header(path, cells._replace(rows=even), width)
    except ValueError:
        return None
    if not header.names or len(header.names) != width or not all(header.names):
        return None
    last = (row.cells[-1] for row in even[header.start :] if len(row.cells) == width)
    return header if is_remarks(header.names[-1], last) else None


def joined(row: Row, width: int) -> Row:
    """With exactly one cell of remarks, unless more numbers follow than the table has."""
    numbers, words = row.cells[: width - 1], row.cells[width - 1 :]
    if len(numbers) < width - 1 or (len(words) > 1 and is_number(words[0])):
        return row
    return Row(row.line, [*numbers, " ".join(words)])


def _last_number(row: Row) -> int:
    return max(i for i, cell in enumerate(row.cells) if is_number(cell))
