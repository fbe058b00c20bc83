"""Between the user's inputs and the model's: numbers, with codes for categories.

An input that a level lacks is 0 there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmfgp._checks.arrays import matrix
from jaxmfgp._checks.labels import by_name, chosen_columns, column_names, positions, shares_names
from jaxmfgp._data import categories
from jaxmfgp._data.names import Names
from jaxmfgp._extras import requires


def describe(tables: Sequence[Any], categorical: Any, *, ordered: bool) -> Names:
    """What the levels' inputs are, from cheapest to costliest."""
    names = _by_level([column_names(table) for table in tables], ordered=ordered)
    if categorical is None and not any(map(_may_hold_text, tables)):
        return names
    columns: dict[int, list[np.ndarray]] = {}
    texts = set[int]()
    width = len(names.inputs) if names.inputs else _cells(tables[0]).shape[1]
    asked = chosen_columns("categorical", categorical, [*map(names.of_input, range(width))])
    for level, table in enumerate(tables):
        used = names.used(level, width)
        cells = _cells(by_name(table, _named(names, used), f"x of level {level}"))
        for i, column in zip(used, cells.T, strict=False):
            columns.setdefault(i, []).append(column)
            if i not in asked and categories.is_text(
                column, f"x of level {level}", _column(names, i)
            ):
                texts.add(i)
    for i in texts:  # numbers at one level and words at another are a slip too
        categories.is_text(np.concatenate(columns[i]), "x, over all levels,", _column(names, i))
    found = {
        i: categories.labels_of(columns[i], names.of_input(i))
        for i in sorted({*asked, *texts} & {*columns})
    }
    return replace(names, categories=found)


def encoded(where: str, x: Any, names: Names, width: int | None, level: int = -1) -> np.ndarray:
    """`x` may leave out the inputs that `level` lacks."""
    if not (names.categories or names.lacking):
        return matrix(where, by_name(x, names.inputs, where), width)
    width = len(names.inputs) if names.inputs else width or _cells(x).shape[1]
    used = names.used(level, width)
    cells = _cells(by_name(x, _named(names, used), where))
    cells = cells[:, used] if cells.shape[1] == width else cells.copy()
    for column, i in enumerate(used if cells.shape[1] == len(used) else ()):
        if i in names.categories:
            labels, name = names.categories[i], _column(names, i)
            cells[:, column] = categories.codes(cells[:, column].tolist(), labels, where, name)
    result = np.zeros((len(cells), width))
    result[:, used] = matrix(where, _Table(cells, _named(names, used) or used), len(used))
    return result


def decoded(x: np.ndarray, names: Names) -> np.ndarray:
    """With labels in the place of codes."""
    if not names.categories:
        return x
    result = x.astype(object)
    for i, labels in names.categories.items():
        result[..., i] = np.array(labels, dtype=object)[x[..., i].astype(int)]
    return result


def in_words(names: Sequence[str], point: Sequence[Any]) -> str:
    """A decoded point, as in "span = 0.5, material = oak"."""
    values = (value if isinstance(value, str) else f"{value:.6g}" for value in point)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))


def as_given(x: np.ndarray, names: Names, level: int) -> Any:
    """A level's inputs as `fit` takes them: a DataFrame, where names are needed to tell them."""
    if not names.inputs or not (names.categories or names.lacking):
        return decoded(x, names)
    with requires("tables"):
        import pandas as pd
    frame = pd.DataFrame(decoded(x, names), columns=names.inputs).infer_objects()
    return frame.iloc[:, names.used(level, x.shape[1])]


@dataclass(frozen=True)
class _Table:
    """Cells whose columns errors can name."""

    cells: np.ndarray
    columns: Sequence[Any]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.cells


def _by_level(levels: Sequence[tuple[str, ...] | None], *, ordered: bool) -> Names:
    """Each named level must have all the inputs of those that it is built on."""
    named = {level: columns for level, columns in enumerate(levels) if columns}
    inputs: tuple[str, ...] | None = None
    for level, columns in named.items():
        required = inputs if ordered or level == len(levels) - 1 else None
        if missing := [name for name in required or () if not shares_names([name], columns)]:
            raise ValueError(
                f"x of level {level} has no column {missing[0]!r}, only "
                f"{', '.join(map(repr, columns))}. A level may add inputs to those below it, but "
                "not lose any; check the spelling."
            )
        inputs = columns if inputs is None or len(columns) > len(inputs) else inputs
    lacking = {
        level: tuple(sorted({*range(len(inputs))} - {*positions(columns, inputs, "The top level")}))
        for level, columns in named.items()
        if inputs and len(columns) < len(inputs)
    }
    return Names(inputs, lacking=lacking)


def _may_hold_text(table: Any) -> bool:
    dtypes = table.dtypes if hasattr(table, "iloc") and table.ndim == 2 else None
    if dtypes is not None:
        return any(dtype.kind in "OU" for dtype in dtypes)
    try:
        return np.asarray(table).dtype.kind in "OUT"
    except ValueError:  # ragged, which is reported later
        return False


def _cells(table: Any) -> np.ndarray:
    cells = np.asarray(table.astype(object) if hasattr(table, "iloc") else table, dtype=object)
    if cells.ndim not in (1, 2):
        raise ValueError(f"x has shape {cells.shape}; pass (rows, inputs).")
    return cells[:, None] if cells.ndim == 1 else cells


def _named(names: Names, used: Sequence[int]) -> list[str] | None:
    return [names.inputs[i] for i in used] if names.inputs else None


def _column(names: Names, position: int) -> str | int:
    return names.inputs[position] if names.inputs else position
