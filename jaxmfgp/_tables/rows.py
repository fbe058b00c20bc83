"""A row of text cells, and what can be told from it alone."""

import re
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from jaxmfgp._tables.numbers import MISSING, is_number

# Spreadsheets' error values start with "#" too, and they are cells.
COMMENT = re.compile(r"(?:#(?!N/A|DIV/0|VALUE|REF|NAME|NUM|NULL|#+$)|%|!|//)[#%!/\s]*")
_DIRECTIVE = re.compile(r"[A-Z]+ +[A-Za-z]+ *=")  # such as Tecplot's ZONE T="wing"
_RULE = re.compile(r"[=_+:-]{3,}")
_MARKED_UNIT = re.compile(r"[-\u2013\u2014]+|\[.*\]|\(.*\)")
_SYMBOL = "[GMkhcmuµn]?(?:[mgsNJWVAKlL]|Pa|Hz|mol|bar|rad|eV)|(?:°|deg)[CF]?|%|rpm|min|psi"
_UNIT = re.compile(rf"(?:1/)?(?:(?:{_SYMBOL})(?:\^?-?\d|[²³])?(?:[/*·. ]|$))+")
DECLARATION = re.compile(r"\W*(?:variables|columns|fields) *[=:](.*)", re.IGNORECASE)
REMARKS = re.compile(r"(.*[\W_])?((remark|note|comment|annotation)s?|description|memo)\W*", re.I)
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

    @property
    def uncommented(self) -> list[str]:
        first, *rest = self.cells
        return [COMMENT.sub("", first, 1), *rest] if self.is_comment else self.cells

    @property
    def is_rule_or_units(self) -> bool:
        cells = [cell for cell in self.uncommented if cell]
        others = [cell for cell in cells if not is_marked_unit_or_rule(cell)]
        if any(is_number(cell) or MISSING.fullmatch(cell) for cell in others):
            return False
        return len(others) < len(cells) or all(len(c) < 20 and _UNIT.fullmatch(c) for c in others)

    def is_note(self, width: int) -> bool:
        """A comment or a directive, unless it could be a row that only starts like one."""
        if self.is_comment and self.cells[0] in "#%!//":
            return True
        is_marked = self.is_comment or _DIRECTIVE.match(" ".join(self.cells[:3])) is not None
        return is_marked and not (len(self.cells) == width > 1 and self.has_number)


def is_marked_unit_or_rule(cell: str) -> bool:
    return bool(_MARKED_UNIT.fullmatch(cell) or _RULE.fullmatch(cell))


def listed(lines: Iterable[int], most: int | None = _MOST_LISTED) -> str:
    """Such as "lines 1-4, 7"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(lines), lambda p: p[1] - p[0])]
    words = [f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs[:most]]
    more = sum(map(len, runs[len(words) :]))
    plural = "s" * (sum(map(len, runs)) > 1)
    return f"line{plural} {', '.join(words)}" + f" and {more} more" * (more > 0)
