"""The shape that the rows of one table share, told from lines of text that are not yet split."""

import re
from typing import NamedTuple

from jaxmfgp._tables.numbers import MISSING, is_number
from jaxmfgp._tables.rows import REMARKS

DELIMITERS = "\t;|, "


def split(line: str, delimiter: str) -> list[str]:
    """Its cells, without empty ones at the end. Quotation marks are dropped, not obeyed."""
    cells = [cell.strip(' \t"') for cell in line.split(None if delimiter == " " else delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def starts_with_word(line: str) -> bool:
    """A mistyped number, such as l.5, and a failed run's NaN are no words."""
    first = re.split(r'[\s|;,"]', line.lstrip(' \t|;,"*=>-'), maxsplit=1)[0]
    return bool(re.match(r"\D*?[^\W\d]{2}|\D+$", first)) and not MISSING.fullmatch(first)


def is_rule(line: str) -> bool:
    """A line drawn in characters, or the fence of a Markdown code block."""
    return re.fullmatch(r"[\s|]*(?:(?:```|~~~).*|[=_+:-]{3}[\s|=_+:-]*)", line) is not None


class Shape(NamedTuple):
    delimiter: str
    width: int
    numeric: tuple[int, ...]  # the columns that hold numbers

    def fits(self, line: str) -> bool:
        """Whether a line could be such a row, perhaps of a failed run or with a remark."""
        cells = split(line, self.delimiter)
        return any(map(is_number, cells)) if len(cells) == self.width else self.is_whole(line)

    def is_whole(self, line: str) -> bool:
        """Whether a line has all of a row's numbers."""
        cells = split(line, self.delimiter)
        return len(cells) > self.numeric[-1] and all(is_number(cells[c]) for c in self.numeric)

    def is_prose(self, line: str) -> bool:
        """Whether a line is too unlike the rows to be a damaged one."""
        words = re.findall(r"[^\s|;,]+", line)
        is_wordy = 2 * sum(map(is_number, words)) <= len(words)
        is_other_width = len(split(line, self.delimiter)) != self.width
        return starts_with_word(line) and is_wordy and is_other_width and not self.fits(line)

    def names_in(self, line: str) -> list[str] | None:
        """The columns' names, if the line has a distinct one for each."""
        readings = [split(line, self.delimiter)]
        if self.delimiter == " ":  # names with single spaces, aligned with wider gaps
            readings.append(re.split(r"\s{2,}|\t", line.strip()))
        for cells in readings:
            names = [cell for cell in cells if cell]
            has_remarks = len(cells) == self.numeric[-1] + 2 and REMARKS.fullmatch(cells[-1])
            are_names = len({*names}) == len(names) > 1 and not any(map(is_number, names))
            if are_names and (len(cells) == self.width or has_remarks):
                return None if all(map(MISSING.fullmatch, names)) else names
        return None


def shape_of(lines: list[str], delimiters: str) -> Shape | None:
    """The shape of these lines, if some delimiter puts numbers in the same columns of each."""
    shares = {}
    for delimiter in delimiters:
        rows = [split(line, delimiter) for line in lines]
        columns = {tuple(c for c, cell in enumerate(row) if is_number(cell)) for row in rows}
        if len(columns) == 1 and (numeric := columns.pop()) and min(map(len, rows)) > 1:
            share = len(numeric) / min(sum(map(bool, row)) for row in rows)
            if delimiter != " " or share >= 0.5:  # sentences have spaces, and some numbers too
                shares[Shape(delimiter, min(map(len, rows)), numeric)] = share
    return max(shares, key=shares.__getitem__, default=None)
