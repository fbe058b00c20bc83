"""A row of text cells, and what can be told from it alone."""

import re
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from jaxmfgp._tables.numbers import is_number

# Spreadsheets' error values start with "#" too, and they are cells.
COMMENT = re.compile(r"(?:#(?!N/A|DIV/0|VALUE|REF|NAME|NUM|NULL|#+$)|%|!|//)[#%!/\s]*")
_DIRECTIVE = re.compile(r"[A-Z]+ +[A-Za-z]+ *=")  # such as Tecplot's ZONE T="wing"
_MOST_LISTED = 30


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def is_comment(self) -> bool:
        return COMMENT.match(self.cells[0]) is not None

    def is_note(self, width: int) -> bool:
        """A comment or a directive, unless it could be a row that only starts like one."""
        if self.is_comment and self.cells[0] in "#%!//":
            return True
        is_marked = self.is_comment or _DIRECTIVE.match(" ".join(self.cells[:3])) is not None
        return is_marked and not (len(self.cells) == width > 1 and self.has_number)


def listed(lines: Iterable[int], most: int | None = _MOST_LISTED) -> str:
    """Such as "lines 1-4, 7"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(lines), lambda p: p[1] - p[0])]
    words = [f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs[:most]]
    more = sum(map(len, runs[len(words) :]))
    plural = "s" * (sum(map(len, runs)) > 1)
    return f"line{plural} {', '.join(words)}" + f" and {more} more" * (more > 0)
