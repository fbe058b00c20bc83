"""Choose each file's input and output columns: by name wherever there are names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmfgp._data.checks import shares_names
from jaxmfgp._data.column_roles import check_same_output
from jaxmfgp._data.labels import is_missing, is_text
from jaxmfgp._tables import gradient_columns
from jaxmfgp._tables.cells import MISSING, REMARKS, TIME, Uncalculated, is_number, unguarded
from jaxmfgp._tables.table import Table


class Levels(NamedTuple):
    frames: list[pd.DataFrame]  # each table's inputs, in one order, and then the outputs
    notes: list[list[str]]  # what was left out of each
    inputs: list[str]
    outputs: list[str]
    categorical: list[int]  # among the inputs
    gradients: list[np.ndarray | None]  # each table's (rows, outputs, its inputs)


def levels_from(
    tables: Sequence[Table],
    target: str | None,
    inputs: Sequence[str] | None,
    categorical: Sequence[str] = (),
    *,
    ordered: bool = True,
    gradients: str | None = None,
) -> Levels:
    """A table with names may lack inputs that later ones have; an unordered source may lack any.

    `gradients` is the pattern of the columns that hold derivatives.
    """
    chosen = [*(target or "").split(","), *(inputs or ())]
    matches = [gradient_columns.find(t, gradients, chosen) if gradients else [] for t in tables]
    if gradients is not None and not any(matches):
        raise ValueError(f"No column fits --gradients {gradients}; check the tables' headers.")
    tables = [
        replace(table, derivative_columns=[match.column for match in own]) if own else table
        for table, own in zip(tables, matches, strict=True)
    ]
    named = [table for table in tables if table.names] or tables[:1]
    lead, outputs = named[0], _outputs(named[0], target)
    output_names = [*map(lead.name, outputs)]
    for table in named[1:] if not target else ():
        if shares_names([last := table.name(table.data_columns[-1])], _names(lead)):
            check_same_output(lead.path, output_names[0], table.path, last, "name it with --target")
    inputs = inputs and _expanded(named[-1], inputs, but=output_names)
    widest = named[-1] if inputs and not shares_names(inputs, _names(lead, numbers=True)) else lead
    names = [*map(widest.name, widest.find(inputs))] if inputs else []
    for table in () if inputs else named:
        _check_one_table(table, output_names)
        offered = [*table.data_columns, *(_trailing_labels(table) if target else ())]
        offered += [c for c in table.remarks if shares_names([table.name(c)], categorical)]
        known = [*names, *output_names]
        names += [n for n in map(table.name, sorted({*offered})) if not shares_names([n], known)]
    if not names or {*names} & {*output_names}:
        raise ValueError(
            f"{lead.path} needs input columns apart from the output, {output_names[0]!r}; "
            "check --inputs, --target and --delimiter."
        )
    places, required = [], list[str]()
    for table in tables:
        if table.names or table is lead:
            carried = required if ordered else []
            has = [n for n in names if n in carried or shares_names([n], _names(table))]
            required = names if table is named[-1] or not has else has
            places.append(_found(table, [*required, *output_names]))
        else:
            places.append(_matched(table, lead, [*names, *output_names]))
    asked = [*map(named[-1].name, named[-1].find(categorical))]
    texts = _categorical(tables, places, names, asked)
    frames, notes, derivatives = [], [], list[np.ndarray | None]()
    for table, place, own in zip(tables, places, matches, strict=True):
        left_out = [table.name(c) for c in table.remarks if c not in place.values() and not inputs]
        table, frame = cells_of(table, [*place.values()], [place[n] for n in texts if n in place])
        frames.append(frame.set_axis([*place], axis=1) if lead.names else frame)
        notes.append([*table.notes, *(f"skipped {name!r}, a column of text" for name in left_out)])
        if table.names is None:
            notes[-1].append("no header, so columns go by position")
        derivatives.append(None)
        if own:
            has = [name for name in place if name in names]
            numeric = sorted({*has} - {*texts}, key=place.__getitem__)  # as this table has them
            derivatives[-1], note = gradient_columns.read(table, own, has, numeric, output_names)
            notes[-1].append(note)
    return Levels(frames, notes, names, output_names, [*map(names.index, texts)], derivatives)


def cells_of(table: Table, columns: list[int], texts: list[int]) -> tuple[Table, pd.DataFrame]:
    """The table without failed runs, and these columns of it: numbers, but labels in `texts`."""
    numeric = [column for column in columns if column not in texts]
    table = table.complete(numeric, texts)
    frame = pd.DataFrame(table.numbers(numeric), columns=numeric) if numeric else pd.DataFrame()
    table.check_no_totals(frame.to_numpy())
    for column in texts:
        frame[column] = _labels(table, column)
    return table, (frame[columns] if texts else frame).set_axis(range(len(columns)), axis=1)


def input_columns(table: Table, names: Sequence[str] | None, width: int) -> list[int]:
    """Where a model's inputs are in a table of points."""
    default = [f"x{i}" for i in range(width)]  # as the commands write them
    if table.names and (names or shares_names(default, table.names)):
        return table.find(names or default)
    if table.names is None and table.width == width:  # text at its end is then no remark
        return list(range(width))
    return _by_position(table, width, "one for each of the model's inputs")


def _check_one_table(table: Table, outputs: Sequence[str]) -> None:
    """An empty column may set the outputs apart. Otherwise it parts two tables."""
    for left in np.flatnonzero(np.diff(table.file_columns) > 1).tolist():
        right = [*map(table.name, range(left + 1, table.width))]
        if left > 0 and len(right) > 1 and not shares_names(right, outputs):
            raise ValueError(
                f"{table.path} has an empty column after {table.name(left)!r}, as if two tables "
                "stood side by side; name the columns to use, with --inputs and --target."
            )


def _names(table: Table, *, numbers: bool = False) -> list[str]:
    columns = range(table.width)
    return [*map(table.name, columns), *(str(c + 1) for c in columns if numbers)]


def _outputs(table: Table, target: str | None) -> list[int]:
    """`target` is a column or, if none has that name, a list of names and patterns."""
    if not target:
        return table.data_columns[-1:]
    parts = [target] if shares_names([target], _names(table, numbers=True)) else target.split(",")
    return list(dict.fromkeys(table.find(_expanded(table, [part.strip() for part in parts]))))


def _expanded(table: Table, wanted: Sequence[str], but: Sequence[str] = ()) -> list[str]:
    """With each pattern, such as x_*, replaced by the names that it matches, except for `but`."""
    known, names = _names(table, numbers=True), [*map(table.name, table.data_columns)]
    found: list[str] = []
    for part in wanted:
        matches = [name for name in names if fnmatchcase(name.casefold(), part.casefold())]
        if matches and not shares_names([part], known):
            found += [name for name in matches if not shares_names([name], [*but, *found])]
        else:
            found.append(part)
    return found


def _found(table: Table, names: Sequence[str]) -> dict[str, int]:
    return dict(zip(names, table.find(names), strict=True))


def _matched(table: Table, lead: Table, names: Sequence[str]) -> dict[str, int]:
    layout = _by_position(table, len(lead.data_columns), f"as {lead.path} has")
    place = dict(zip(lead.data_columns, layout, strict=True))
    for name, column in (found := _found(lead, names)).items():
        if column not in place:
            raise ValueError(
                f"{name!r} of {lead.path} is an index or text, which cannot be matched by "
                "position; choose other columns."
            )
    return {name: place[column] for name, column in found.items()}


def _by_position(table: Table, count: int, why: str) -> list[int]:
    if len(table.data_columns) != count:
        raise ValueError(
            f"{table.path} has {len(table.data_columns)} columns and no names to match by; "
            f"it needs exactly {count}, {why}."
        )
    return table.data_columns


def _categorical(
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
        if name in asked or all(has_words(*column) for column in own):
            found.append(name)
            if name not in asked and not any(_repeats(*column) for column in own):
                raise ValueError(
                    f"{own[0][0].path}: the column {name!r} is text that seldom repeats, as row "
                    "ids are. Leave it out with --inputs or, if it holds categories, name it in "
                    "--categorical."
                )
    return found


def _trailing_labels(table: Table) -> list[int]:
    """The text columns at the end that are categories rather than remarks."""
    return [
        column
        for column in table.remarks
        if not REMARKS.fullmatch(table.name(column))
        and all(cell for _, cell in table.cells(column))
        and len({cell for _, cell in table.cells(column)}) > 1
        and _repeats(table, column)
    ]


def _labels(table: Table, column: int) -> list[str]:
    for line, cell in table.cells(column):
        if isinstance(cell, Uncalculated) or is_missing(cell):
            raise ValueError(
                f"{table.path}, line {line}, column {table.file_columns[column] + 1} "
                f"({table.name(column)!r}): the category is missing; fill it in, or pass "
                "--drop-missing to leave such rows out."
            )
    return [unguarded(str(cell), is_name=False) for _, cell in table.cells(column)]


def has_words(table: Table, column: int) -> bool:
    """If not, it is read as numbers, and so its first word is reported with its line."""
    if any(is_number(cell) for _, cell in islice(table.cells(column), 50)):
        return False
    cells = {str(cell) for _, cell in table.cells(column)}
    if any(map(TIME.match, cells)) or all(map(MISSING.fullmatch, cells)):
        return False
    try:
        return is_text(np.array([*cells], object), "A column")
    except ValueError:
        return False


def _repeats(table: Table, column: int) -> bool:
    cells = [cell for _, cell in table.cells(column) if cell]
    return 3 * len({*cells}) <= 2 * len(cells)
