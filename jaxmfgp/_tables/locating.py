"""Find the table and its header among the other lines of a file, such as a solver's log.

A table is a run of lines with numbers in the same columns, usually below a line of names. What
stands above those names, and the text after the last row, is not part of it. A line that could be a
damaged row always stays, so that the reader reports it. Lines count from 0 here.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product, repeat, takewhile
from typing import NamedTuple

import numpy as np

from jaxmfgp._data.checks import shares_names
from jaxmfgp._tables.cells import (
    COMMENT,
    MARKED_UNIT,
    MISSING,
    REMARKS,
    are_units,
    is_blank,
    is_note,
    is_number,
    is_rule,
    split,
    starts_with_word,
    uncommented,
)

# A column of text lowers a row's share of numbers, so a character that seldom stands inside a
# cell gets a head start.
_DELIMITERS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 0.25, " ": 0.0}
_DECLARATION = re.compile(r"\W*(?:variables|columns|fields) *[=:](.*)", re.IGNORECASE)
_TOTALS = re.compile(r"\W*(total|sum|mean|average|median|min|max|std|standard)", re.IGNORECASE)
_ENDS = 500  # of a long stretch of like lines, only so many at each end are looked at
_MOST_LINES = 20_000  # likewise, of a whole file
_LONGEST_HEADING = 300
_SHORT = 10  # rows
_MOST_LISTED = 8


class EmptyTableError(ValueError):
    """A file that has a header at most."""


class Shape(NamedTuple):
    """What the rows of one table share."""

    delimiter: str
    width: int  # without any empty cells at the end
    full_width: int
    filled: int
    numeric: tuple[int, ...]  # the columns that hold numbers
    is_counted: bool = False  # the first column counts the rows

    @classmethod
    def of(cls, line: str, delimiter: str) -> "Shape":
        cells = split(line, delimiter)
        numeric = tuple(c for c, cell in enumerate(cells) if is_number(cell))
        return cls(delimiter, len(_trimmed(cells)), len(cells), sum(map(bool, cells)), numeric)

    def fits(self, line: str) -> bool:
        """Whether a line could be such a row, perhaps of a failed run or with a remark."""
        own = Shape.of(line, self.delimiter)
        is_sparse = own.full_width == self.full_width and 2 * len(own.numeric) > len(self.numeric)
        return bool(own.numeric) and (own.width == self.width or is_sparse or self.is_whole(line))

    def is_whole(self, line: str) -> bool:
        """Whether a line has all of a row's numbers."""
        return {*self.numeric} <= {*Shape.of(line, self.delimiter).numeric}

    def is_prose(self, line: str) -> bool:
        """Whether a line is too unlike the rows to be a damaged one."""
        words = re.findall(r"[^\s|;,]+", line)
        is_wordy = starts_with_word(line) and 2 * sum(map(is_number, words)) <= len(words)
        return (
            is_wordy and Shape.of(line, self.delimiter).width != self.width and not self.fits(line)
        )

    def readings(self, line: str) -> list[list[str]]:
        """The line as names. Between spaces they may have single ones, if wider gaps align them."""
        cells = uncommented(split(line, self.delimiter))
        if self.delimiter != " ":
            return [cells]
        aligned = uncommented(re.split(r"\s{2,}|\t", line.strip()))
        return [[*filter(None, own)] for own in (cells, aligned)]

    def names_in(self, line: str) -> list[str] | None:
        """The columns' names, if the line has one for each. One may lack it, as an index does."""
        for cells in self.readings(line):
            words, count = [*filter(None, cells)], len(_trimmed(cells))
            is_word = (not (MISSING.fullmatch(w) or MARKED_UNIT.fullmatch(w)) for w in words)
            if not any(is_word) or any(map(is_number, words)) or re.match("[^'].*:$", words[0]):
                continue
            is_one_short = len(words) == count == self.width - 1 and len(cells) < self.full_width
            if self.is_counted and is_one_short:
                return ["", *words]  # R leaves its index out of the header
            is_wide = len(cells) >= self.width and count <= self.full_width
            has_remarks = count == self.numeric[-1] + 2 and REMARKS.fullmatch(words[-1])
            is_single = self.filled == 1 and not re.search("[,;\t]", words[0])
            are_several = len({*words}) > 1 and len(words) >= self.filled - 1
            if (is_wide or has_remarks) and (is_single or are_several):
                return cells[: max(self.width, count)]
        return None


@dataclass
class Place:
    """Where a table is in its file."""

    shape: Shape
    names: list[str] | None
    top: int  # the lines of its names, or else of its first row, and of its first and last rows
    first: int
    last: int
    is_listing: bool = False  # each row starts with another word, as settings and totals do
    is_sure: bool = False  # some successive rows are alike

    def __len__(self) -> int:
        return self.last - self.first + 1

    def __str__(self) -> str:
        names = ", ".join(filter(None, self.names)) if self.names else f"{self.shape.width} columns"
        if len(names) > 60:
            names = f"{names[:60]}..."
        return f"lines {self.first + 1}-{self.last + 1} ({names})"

    def shares_names(self, names: list[str] | None) -> bool:
        """Whether most of these are its own, in any order."""
        return 2 * len({*filter(None, names or ())} & {*(self.names or ())}) > self.shape.filled


def locate(
    path: str,
    lines: Sequence[str],
    delimiter: str | None,
    choice: int | str | None,
    expected: Sequence[str] = (),
) -> tuple[Place, list[str]]:
    """The table, and the lines with all but its rows left blank.

    Among several tables, `choice` is a number or "all". If a header has all the `expected` names,
    the table is the one below it, however unlike each other its rows are.
    """
    shown, delimiters = _worth_a_look(lines), [delimiter] if delimiter else [*_DELIMITERS]
    tables = _below_names(lines, shown, delimiters, expected)
    tables = tables or _tables(lines, shown, delimiters, is_last_resort=False)
    is_whole_file = tables and (tables[0].top, tables[0].last) == (shown[0], shown[-1])
    if not is_whole_file and not any(table.is_sure or len(table) > 2 for table in tables):
        tables = _tables(lines, shown, delimiters, is_last_resort=True)
    if not (tables := _of_data(tables, lines)):
        kind = EmptyTableError if len(shown) < 2 else ValueError
        raise kind(f"{path} has no rows of numbers; check the file, or pass --delimiter.")
    chosen, rows = _chosen(path, tables, choice), [""] * len(lines)
    for table, end in zip(tables, [*(t.top for t in tables[1:]), len(lines)], strict=True):
        if table in chosen:
            within = [n for n in shown if table.first <= n < end]
            trailer, strays = _trailer_and_strays(lines, within, table)
            rows[table.first : trailer or end] = lines[table.first : trailer or end]
            for n in strays:
                rows[n] = ""
    return chosen[0], rows


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((c + 1 for c, cell in enumerate(cells) if cell), default=0)]


def _worth_a_look(lines: Sequence[str]) -> list[int]:
    """Those that are neither blank nor comments, without the middle of any long stretch."""
    stripped = map(str.lstrip, lines, repeat(' \t|;,"+-.'))
    initials = np.fromiter(stripped, "U1", len(lines)).tobytes().decode("utf-32-le")
    shown: list[int] = []
    for start, end in (stretch.span() for stretch in re.finditer(r"\d+|[^\W\d]+|\W+", initials)):
        shown += range(start, min(start + _ENDS, end))
        shown += range(max(start + _ENDS, end - _ENDS), end)
    del shown[_MOST_LINES:-_MOST_LINES]
    return [n for n in shown if not _is_gap(lines[n])]


def _is_gap(line: str) -> bool:
    return is_blank(line) or is_note(line.split() or [""])


def _below_names(
    lines: Sequence[str], shown: list[int], delimiters: list[str], expected: Sequence[str]
) -> list[Place]:
    """The one table whose header has these names, if there is such a header and only one."""
    if not expected:
        return []
    headers = []
    for n, delimiter in product(shown[:_LONGEST_HEADING], delimiters):
        if delimiter != " " and delimiter in lines[n]:
            names = split(lines[n], delimiter)
            if shares_names(expected, names):
                headers.append((n, delimiter, names))
    if len(headers) != 1:
        return []
    ((top, delimiter, names),) = headers
    shapes = {n: Shape.of(lines[n], delimiter) for n in shown if n > top}
    rows = [n for n, own in shapes.items() if own.numeric and own.full_width > 1]
    if not rows:
        return []
    shape = shapes[rows[0]]._replace(width=len(_trimmed(names)), full_width=len(names))
    below = (n for n in shapes if not (is_rule(lines[n]) or are_units(split(lines[n], delimiter))))
    return [Place(shape, names, top, next(below), rows[-1], is_sure=True)]


def _tables(
    lines: Sequence[str], shown: list[int], delimiters: list[str], is_last_resort: bool
) -> list[Place]:
    """Each run of rows that does not just carry the table before it on."""
    tables: list[Place] = []
    for k, n in enumerate(shown):
        table = tables[-1] if tables else None
        is_next = table and table.last == shown[k - 1] and not _is_gap(lines[n - 1])
        if table and is_next and table.shape.fits(lines[n]):
            table.last = n
            continue
        starts = (_starting(lines, shown[k : k + 3], d, table, is_last_resort) for d in delimiters)
        if new := max(filter(None, starts), key=_merit, default=None):
            if table and _carries_on(lines, table, new):
                table.last, table.is_sure = n, table.is_sure or new.is_sure
            else:
                tables.append(new)
    return tables


def _starting(
    lines: Sequence[str],
    rows: list[int],
    delimiter: str,
    before: Place | None,
    is_last_resort: bool,
) -> Place | None:
    """The table that starts with these rows, if they are split by this delimiter.

    To be sure of it takes two like rows below names, or else three. A single row counts too: below
    names while no table is sure, and wherever it may belong to the table `before` it.
    """
    texts, shape = [lines[n] for n in rows], Shape.of(lines[rows[0]], delimiter)
    # Sentences have spaces, and some numbers too.
    is_sentence = delimiter == " " and 2 * len(shape.numeric) < shape.filled
    may_follow = before and before.shape.delimiter == delimiter and before.shape.fits(texts[0])
    if not shape.numeric or (is_sentence and not (is_last_resort or may_follow)):
        return None
    is_underlined = len(texts) == 3 and is_rule(texts[1]) and not shape.fits(texts[2])
    if is_underlined and starts_with_word(texts[0]) and not may_follow:
        return None  # the last line of a heading, such as "@Loc 1   @Loc 1"
    shapes = (Shape.of(text, delimiter) for text in texts)
    alike = [*takewhile(lambda own: own.numeric == shape.numeric, shapes)]
    firsts = [split(text, delimiter)[0] for text in texts if shape.fits(text)]
    is_counted = 1 in np.diff([float(cell) for cell in firsts if cell.isdecimal()])
    shape = min(alike, key=lambda own: own.width)._replace(is_counted=is_counted)
    table = _with_heading(lines, shape, rows[0], before)
    table.is_listing = starts_with_word(texts[0]) and len({*firsts}) == len(firsts)
    table.is_sure = len(alike) >= (2 if table.names else 3)
    if before and may_follow:
        is_same_start = starts_with_word(texts[0]) == starts_with_word(lines[before.first])
        if before.shares_names(table.names) or (is_same_start and not table.names):
            return table
    if shape.width == 1:  # its decimal commas or spaces may be another table's delimiters
        is_plain = len(alike) == len(rows) and not any(" " in text.strip() for text in texts)
        return table if is_last_resort or (table.names and is_plain) else None
    is_first = table.names and not (before and before.is_sure)
    return table if table.is_sure or is_first or is_last_resort else None


def _merit(table: Place) -> tuple[bool, float]:
    shape = table.shape
    head_start = _DELIMITERS.get(shape.delimiter, 0.0) if shape.width > 1 else -0.01
    return table.names is not None, len(shape.numeric) / shape.filled + head_start


def _with_heading(lines: Sequence[str], shape: Shape, row: int, before: Place | None) -> Place:
    """Go up from a row to the names, past any damaged rows, rules, units and comments.

    A plain line of names is best. Failing that, a comment just above the rows serves, or a line
    that looks like units.
    """
    count = row - shape.width - 1  # GSLIB gives the number of columns, and then one name a line
    listed = [line.strip() for line in lines[max(count, 0) + 1 : row]]
    has_count = count > 0 and shape.width > 1 and lines[count].split()[:1] == [str(shape.width)]
    if has_count and all(re.match(r"[^\W\d]", word) for word in listed):
        return Place(shape, listed, count, row, row)
    above = range(max(before.last + 1 if before else 0, row - _LONGEST_HEADING), row)
    table, is_underlined, is_near = Place(shape, None, row, row, row), False, True
    for n in (n for n in reversed(above) if not is_blank(lines[n])):
        line, names, cells = lines[n], shape.names_in(lines[n]), split(lines[n], shape.delimiter)
        if declared := _declared(lines[n : table.first], shape):
            return replace(table, names=declared, top=n)
        if is_rule(line) or are_units(cells):
            is_underlined |= is_rule(line)
            is_taken = names and (is_near or not is_note(cells))
            table = replace(table, names=names, top=n) if is_taken else table
        elif is_note(cells, 0 if table.names else shape.width):
            if names and is_near and COMMENT.match(cells[0]):
                table = replace(table, names=names, top=n)
            is_near = False
        elif names and not _is_failed_run(lines, n, names, shape, before):
            return replace(table, names=names, top=n)
        elif table.names and not _is_gap(lines[table.top]):
            break
        elif is_underlined and starts_with_word(line) and not shape.is_whole(line):
            continue  # a further line of the heading, such as where each value was taken
        elif len(_trimmed(cells)) == shape.width or (
            any(map(is_number, cells)) and not shape.is_prose(line)
        ):
            table, is_near = Place(shape, None, n, n, row), True
        elif not (
            re.search('["=]', line)
            or (n and Shape.of(lines[n - 1], shape.delimiter)[:5] == shape[:5])
        ):
            break  # unless it is the rest of a declaration, or a warning among the rows
    return table


def _declared(lines: Sequence[str], shape: Shape) -> list[str] | None:
    """Names after a keyword, as in Tecplot's VARIABLES = "x" "y". They may run on over lines."""
    if not (match := _DECLARATION.match(lines[0])):
        return None
    text = " ".join([match[1], *(more for more in lines[1:] if more.lstrip()[:1] == '"')])
    names = re.findall(r'"([^"]*)"', text) or re.split(r"[\s,;]+", text.strip())
    last = shape.numeric[-1]
    return names if last < len(names) <= max(shape.full_width, last + 2) else None


def _is_failed_run(
    lines: Sequence[str], n: int, words: list[str], shape: Shape, before: Place | None
) -> bool:
    """Whether a line of words is rather a row, since it is just below a row or below the names."""
    above, words = lines[n - 1] if n else "", [*filter(None, words)]
    if _is_gap(above) or (before and before.shares_names(words)):
        return False
    is_odd = len({*words}) < len(words) or any(map(MISSING.fullmatch, words))
    follows_table = before and before.names and before.last == n - 1
    if shape.is_whole(above) or (follows_table and shape.fits(above)):
        return is_odd or not starts_with_word(above)
    names = [*filter(None, shape.names_in(above) or ())]
    # Between spaces, the upper of two lines of words is more likely a title.
    return len(names) >= shape.filled > 1 and (is_odd or shape.delimiter != " ")


def _carries_on(lines: Sequence[str], table: Place, new: Place) -> bool:
    """Whether `new` is more of the same table, after a gap, a warning or its names again."""
    is_header = new.names and (table.shares_names(new.names) or not _is_gap(lines[new.top]))
    between = lines[table.last + 1 : new.top if is_header else new.first][-_LONGEST_HEADING:]
    has_gap = any(map(_is_gap, between))
    texts = (line for line in between if not (is_rule(line) or _is_gap(line)))
    has_prose = any(map(table.shape.is_prose, texts))
    if is_header or (new.names and not table.shape.fits(lines[new.last])):
        return new.names == table.names and not has_prose
    has_labels = starts_with_word(lines[table.first]) and not _TOTALS.match(lines[new.first])
    if not table.shape.fits(lines[new.last]) or (new.is_listing and not has_labels):
        return not (has_gap or has_prose)
    return not has_prose or (table.names is not None and not has_gap)


def _of_data(tables: list[Place], lines: Sequence[str]) -> list[Place]:
    """Without the lists of settings and totals, and the unnamed numbers, that surround the data."""
    named = [t.first for t in tables if t.names and t.is_sure and not t.is_listing]
    first_named = min(named, default=len(lines))

    def rank(table: Place) -> tuple[bool, int]:
        is_named = bool(table.names) or (table.first > first_named and not table.is_listing)
        likeness, is_large = 2 * is_named + (not table.is_listing), table.is_sure or len(table) > 2
        return is_large, likeness + (0 if is_large else len(table) * len(table.shape.numeric))

    def yields_to(table: Place, other: Place) -> bool:
        is_bare = not (table.names or table.is_listing)
        is_more = is_bare and (table.first > other.first or not other.names)
        if other.shares_names(table.names) or (is_more and other.shape.is_whole(lines[table.last])):
            return False
        is_alike = table.names and table.shape.delimiter == other.shape.delimiter
        longest = len(other) if is_alike else max(len(other), _SHORT)
        return rank(table) < rank(other) and len(table) <= longest

    best = max(tables, key=lambda table: (rank(table), len(table)), default=None)
    return [table for table in tables if best and not yields_to(table, best)]


def _chosen(path: str, tables: list[Place], choice: int | str | None) -> list[Place]:
    are_alike = all(
        b.shape.width == a.shape.width and b.names in (None, tables[0].names)
        for a, b in pairwise(tables)
    )
    if len(tables) == 1 or (choice == "all" and are_alike):
        return tables
    if isinstance(choice, int) and 1 <= choice <= len(tables):
        return [tables[choice - 1]]
    listed = [f"{number}, {table}" for number, table in enumerate(tables[:_MOST_LISTED], 1)]
    if len(tables) > _MOST_LISTED:
        listed.append("and more")
    remedy = f"Choose one by its number, as with --table {len(tables)}"
    if are_alike:
        remedy += ", or join them with --table all"
    raise ValueError(f"{path} has {len(tables)} tables: {'; '.join(listed)}. {remedy}.")


def _trailer_and_strays(
    lines: Sequence[str], within: list[int], table: Place
) -> tuple[int | None, list[int]]:
    """The line at which any text after a table starts, and the lines of text among its rows."""
    shape, has_labels, strays = table.shape, starts_with_word(lines[table.first]), list[int]()
    heading = {line.strip() for line in lines[table.top : table.first] if not is_rule(line)} - {""}
    for n in within:
        line, is_after = lines[n], n > table.last
        is_text = is_rule(line) and Shape.of(line, shape.delimiter).width != shape.width
        is_text |= not has_labels and shape.is_prose(line) and (is_after or " " in line.strip())
        if is_after and (is_text or (starts_with_word(line) and is_blank(lines[n - 1]))):
            return n, strays
        underlines_heading = is_rule(line) and lines[n - 1].strip() in heading
        if is_text or line.strip() in heading or underlines_heading:
            strays.append(n)
    return None, strays
