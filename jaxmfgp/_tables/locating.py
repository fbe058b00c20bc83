"""Find the table among the other lines of a solver's log or report, by its shape alone.

A table is a run of lines with numbers in the same columns, usually below a line of names. What
stands above those names, and the text after the last row, is not part of it. A line that could be a
damaged row always stays, so that the reader reports it. Lines count from 0 here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

from jaxmfgp._tables.rows import COMMENT, DECLARATION, Row
from jaxmfgp._tables.shapes import DELIMITERS, Shape, is_rule, shape_of, split, starts_with_word

_ENDS = 500  # of a long stretch of like lines, only so many at each end are looked at
_MOST_LINES = 50_000  # a file with more to look at is taken for one table
_SHORT = 10  # rows
_MOST_LISTED = 8


@dataclass
class _Table:
    shape: Shape
    names: list[str] | None
    heading: list[int]  # the lines of its names, units and rules
    first: int  # the lines of its first and last rows
    last: int
    is_listing: bool  # each row starts with another word, as settings and totals do

    def __len__(self) -> int:
        return self.last - self.first + 1

    @property
    def top(self) -> int:
        return min(self.heading, default=self.first)

    def __str__(self) -> str:
        names = ", ".join(self.names) if self.names else f"{self.shape.width} columns"
        return f"lines {self.first + 1}-{self.last + 1} ({names[:60]}{'...' * (len(names) > 60)})"


def other_lines(
    path: str, lines: Sequence[str], delimiter: str | None, choice: int | str | None
) -> list[int]:
    """The lines that are no part of the table. Among several, `choice` is a number or "all"."""
    shown = _worth_a_look(lines)
    tables = _of_data([*_tables(lines, shown, delimiter or DELIMITERS)])
    if not tables:
        return []
    chosen = _chosen(path, tables, choice)
    kept = bytearray(len(lines))
    for table, end in zip(tables, [*(t.top for t in tables[1:]), len(lines)], strict=True):
        if table in chosen:
            top = _top(lines, table, tables[0]) if table is chosen[0] else table.first
            within = [n for n in shown if table.first <= n < end]
            trailer, strays = _trailer_and_strays(lines, within, table)
            end = trailer or end
            kept[top:end] = b"\1" * (end - top)
            for n in [*strays, *_between_names_and_rows(lines, table)]:
                kept[n] = 0
    return [n for n, line in enumerate(lines) if not kept[n] and line.strip(" \t,;")]


def _worth_a_look(lines: Sequence[str]) -> list[int]:
    """Those that are neither blank nor comments, without the middle of any long stretch."""
    shown: list[int] = []
    starts = (line.lstrip(' \t|;,"+-.')[:1].isdigit() for line in lines)
    start = 0
    for _, stretch in groupby(starts):
        end = start + sum(1 for _ in stretch)
        shown += range(start, min(start + _ENDS, end))
        shown += range(max(start + _ENDS, end - _ENDS), end)
        start = end
    shown = shown if len(shown) <= _MOST_LINES else []
    return [n for n in shown if lines[n].strip(" \t,;") and not _is_note(lines[n])]


def _is_note(line: str) -> bool:
    return Row(0, line.split() or [""]).is_note(0)


def _tables(lines: Sequence[str], shown: list[int], delimiters: str) -> Iterator[_Table]:
    """Each run of rows that does not just carry the table before it on."""
    table = None
    for k, n in enumerate(shown):
        is_next_row = table and table.last == shown[k - 1] and lines[n - 1].strip()
        if table and is_next_row and table.shape.fits(lines[n]):
            table.last = n
        elif new := _table_at(lines, shown[max(k - 5, 0) : k], shown[k : k + 3], delimiters):
            if table and _carries_on(lines, table, new):
                table.last = n
            else:
                yield (table := new)


def _table_at(
    lines: Sequence[str], above: list[int], rows: list[int], delimiters: str
) -> _Table | None:
    """The table that starts with these rows. That takes two rows below names, or else three."""
    texts = [lines[n] for n in rows]
    if len(rows) < 2 or not (shape := shape_of(texts[:2], delimiters)):
        return None
    names, heading = _heading(lines, above, shape)
    if not names and (len(rows) < 3 or not shape_of(texts, shape.delimiter)):
        return None
    labels = [split(text, shape.delimiter)[0] for text in texts if shape.fits(text)]
    is_listing = starts_with_word(texts[0]) and len({*labels}) == len(labels)
    return _Table(shape, names, heading, rows[0], rows[0], is_listing)


def _heading(
    lines: Sequence[str], above: list[int], shape: Shape
) -> tuple[list[str] | None, list[int]]:
    """The names above some rows, and the lines from those names down to the rows."""
    is_underlined = False
    for k in reversed(range(len(above))):
        line = lines[above[k]]
        is_underlined |= is_rule(line)
        if is_rule(line) or _is_units(line, shape):
            continue
        if names := shape.names_in(line):
            # Words just below a row are those of a failed run, and not a new table's names.
            is_adjacent = k > 0 and above[k - 1] == above[k] - 1
            before = lines[above[k - 1]] if is_adjacent else ""
            if shape.fits(before) and not starts_with_word(before):
                break
            return names, above[k - bool(shape.names_in(before)) :]
        if not (is_underlined and starts_with_word(line)) or shape.is_whole(line):
            break
    return None, []


def _is_units(line: str, shape: Shape) -> bool:
    return Row(0, split(line, shape.delimiter) or [""]).is_rule_or_units


def _carries_on(lines: Sequence[str], table: _Table, new: _Table) -> bool:
    """Whether `new` is more of the same table, after a gap, a warning or its names again."""
    between = lines[table.last + 1 : new.top]
    has_gap = any(not line.strip() or _is_note(line) for line in between)
    has_prose = any(table.shape.is_prose(line) for line in between if not is_rule(line))
    if new.names:
        return new.names == table.names and not has_prose
    if not table.shape.fits(lines[new.first]) or new.is_listing != table.is_listing:
        return not (has_gap or has_prose)
    return not has_prose or (table.names is not None and not has_gap)


def _of_data(tables: list[_Table]) -> list[_Table]:
    """Without the lists of settings and totals, and the unnamed numbers, that surround the data."""
    first_named = min((t.first for t in tables if t.names and not t.is_listing), default=None)

    def rank(table: _Table) -> int:
        follows_names = first_named is not None and table.first > first_named
        is_named = bool(table.names) or (follows_names and not table.is_listing)
        return 2 * is_named + (not table.is_listing)

    def yields_to(table: _Table, other: _Table) -> bool:
        is_alike = table.names and table.shape.delimiter == other.shape.delimiter
        return rank(table) < rank(other) and len(table) <= max(len(other), _SHORT * (not is_alike))

    best = max(tables, key=lambda table: (rank(table), len(table)), default=None)
    return [t for t in tables if not yields_to(t, best)] if best and rank(best) else []


def _chosen(path: str, tables: list[_Table], choice: int | str | None) -> list[_Table]:
    are_alike = all(
        b.shape.width == a.shape.width and b.names in (None, tables[0].names)
        for a, b in pairwise(tables)
    )
    if len(tables) == 1 or (choice == "all" and are_alike):
        return tables
    if isinstance(choice, int) and 1 <= choice <= len(tables):
        return [tables[choice - 1]]
    listed = [f"{number}, {table}" for number, table in enumerate(tables[:_MOST_LISTED], 1)]
    raise ValueError(
        f"{path} has {len(tables)} tables: {'; '.join(listed)}"
        f"{'; and more' * (len(tables) > _MOST_LISTED)}. Choose one by its number, as with "
        f"--table {len(tables)}{', or join them with --table all' * are_alike}."
    )


def _top(lines: Sequence[str], table: _Table, first: _Table) -> int:
    """Where a table starts. Its names may also be in a comment, or declared further up."""
    if table.names and not any(map(DECLARATION.match, lines[: table.top])):
        return table.top
    if table is first:
        return 0
    top = table.top
    while top and COMMENT.match(lines[top - 1].lstrip()):
        top -= 1
    return top


def _between_names_and_rows(lines: Sequence[str], table: _Table) -> list[int]:
    """The further lines of a heading that a rule closes, such as where each value was taken."""
    names = [n for n in table.heading if table.shape.names_in(lines[n]) == table.names]
    below = [n for n in table.heading if n > names[-1]] if names else []
    return below if any(is_rule(lines[n]) for n in below) else []


def _trailer_and_strays(
    lines: Sequence[str], within: list[int], table: _Table
) -> tuple[int | None, list[int]]:
    """The line at which any text after a table starts, and the lines of text among its rows."""
    shape = table.shape
    has_labels = starts_with_word(lines[table.first])
    rows = (n for n in within if has_labels or not starts_with_word(lines[n]))
    last = max([table.last, *(n for n in rows if shape.fits(lines[n]))])
    if shape.delimiter != " " and any(lines[n].count('"') % 2 for n in within if n <= last + 1):
        return None, []  # a quoted cell runs on over lines
    heading = {lines[n].strip() for n in table.heading if not is_rule(lines[n])}
    strays: list[int] = []
    for n in within:
        line = lines[n]
        is_text = is_rule(line) and len(split(line, shape.delimiter)) != shape.width
        is_text |= not has_labels and shape.is_prose(line) and (n > last or " " in line.strip())
        if n > last and (is_text or (starts_with_word(line) and not lines[n - 1].strip(" \t,;"))):
            return n, strays
        if (
            is_text
            or line.strip() in heading
            or (is_rule(line) and lines[n - 1].strip() in heading)
        ):
            strays.append(n)
    return None, strays
