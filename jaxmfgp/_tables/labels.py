"""Columns of categories, as against mistyped numbers, row ids and remarks."""

from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from jaxmfgp._data.names import is_missing, is_text
from jaxmfgp._tables import numbers
from jaxmfgp._tables.rows import REMARKS
from jaxmfgp._tables.table import Table


def categorical(
    tables: Sequence[Table],
    places: Sequence[Mapping[str, int]],
    inputs: Sequence[str],
    asked: Sequence[str],
) -> list[str]:
    """The inputs that were asked for, and those that hold words alone in every table."""
    if strays := [name for name in asked if name not in inputs]:
        raise ValueError(f"--categorical names {strays[0]!r}, which is not among the inputs.")
    found = []
    for name in inputs:
        own = [(t, place[name]) for t, place in zip(tables, places, strict=True) if name in place]
        if name in asked or all(_has_words(*column) for column in own):
            found.append(name)
            if name not in asked and not any(_repeats(*column) for column in own):
                raise ValueError(
                    f"{own[0][0].path}: the column {name!r} is text that seldom repeats, as row "
                    "ids are. Leave it out with --inputs or, if it holds categories, name it in "
                    "--categorical."
                )
    return found


def trailing(table: Table) -> list[int]:
    """The text columns at the end that are categories rather than remarks."""
    return [
        column
        for column in table.remarks
        if not REMARKS.fullmatch(table.name(column))
        and all(cell for _, cell in table.cells(column))
        and len({cell for _, cell in table.cells(column)}) > 1
        and _repeats(table, column)
    ]


def read(table: Table, column: int) -> list[str]:
    for line, cell in table.cells(column):
        if isinstance(cell, numbers.Uncalculated) or is_missing(cell):
            raise ValueError(
                f"{table.path}, line {line}, column {table.file_columns[column] + 1} "
                f"({table.name(column)!r}): the category is missing; fill it in, or pass "
                "--drop-missing to leave such rows out."
            )
    return [str(cell) for _, cell in table.cells(column)]


def _has_words(table: Table, column: int) -> bool:
    """If not, it is read as numbers, and so its first word is reported with its line."""
    if any(numbers.is_number(cell) for _, cell in islice(table.cells(column), 50)):
        return False
    cells = {str(cell) for _, cell in table.cells(column)}
    if any(map(numbers.TIME.match, cells)) or all(map(numbers.MISSING.fullmatch, cells)):
        return False
    try:
        return is_text(np.array([*cells], object), "A column")
    except ValueError:
        return False


def _repeats(table: Table, column: int) -> bool:
    cells = [cell for _, cell in table.cells(column) if cell]
    return 3 * len({*cells}) <= 2 * len(cells)
