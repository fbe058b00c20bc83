"""What the columns of the user's tables are, and a model's arrays as such tables again."""

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data import checks
from jaxmfgp._data.checks import shape_of
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.labels import is_text, labels_of
from jaxmfgp._data.level import Level
from jaxmfgp._errors import requires


def inputs_of(tables: Sequence[Any], categorical: Any, *, ordered: bool) -> Inputs:
    """What the levels' inputs are, from cheapest to costliest."""
    inputs = _by_level(tables, ordered=ordered)
    if categorical is None and not any(map(_may_hold_text, tables)):
        return inputs
    columns: dict[int, list[np.ndarray]] = {}
    texts = set[int]()
    asked = checks.chosen_columns("categorical", categorical, inputs.names)
    for level, table in enumerate(tables):
        where = f"x of level {level}"
        for i, column in zip(inputs.used(level), inputs.cells(where, table, level).T, strict=False):
            columns.setdefault(i, []).append(column)
            if i not in asked and is_text(column, where, inputs.column(i)):
                texts.add(i)
    for i in texts:  # numbers at one level and words at another are a slip too
        is_text(np.concatenate(columns[i]), "x, over all levels,", inputs.column(i))
    labelled = sorted({*asked, *texts} & {*columns})
    return inputs.with_labels({i: labels_of(columns[i], inputs[i].name) for i in labelled})


def inputs_as_given(x: np.ndarray, inputs: Inputs, level: int) -> Any:
    """A level's inputs as `fit` takes them: a DataFrame, where names are needed to tell them."""
    if not inputs.are_named or not (inputs.categories or inputs.lacking):
        return inputs.decoded(x)
    with requires("tables"):
        import pandas as pd

    frame = pd.DataFrame(inputs.decoded(x), columns=inputs.names).infer_objects()
    return frame.iloc[:, inputs.used(level)]


def _by_level(tables: Sequence[Any], *, ordered: bool) -> Inputs:
    """Each named level must have all the inputs of those that it is built on."""
    levels = [checks.column_names(table) for table in tables]
    named = {level: columns for level, columns in enumerate(levels) if columns}
    inputs: tuple[str, ...] | None = None
    for level, columns in named.items():
        required = inputs if ordered or level == len(levels) - 1 else None
        if missing := [name for name in required or () if not checks.shares_names([name], columns)]:
            raise ValueError(
                f"x of level {level} has no column {missing[0]!r}, only "
                f"{', '.join(map(repr, columns))}. A level may add inputs to those below it, but "
                "not lose any; check the spelling."
            )
        inputs = columns if inputs is None or len(columns) > len(inputs) else inputs
    lacking = {}
    for level, columns in named.items():
        if inputs and len(columns) < len(inputs):
            present = checks.positions(columns, inputs, "The top level")
            lacking[level] = tuple(i for i in range(len(inputs)) if i not in present)
    shape = shape_of(tables[0])  # any other than (n,) or (n, d) is reported later
    width = max(shape[1], 1) if len(shape) == 2 else 1
    return replace(Inputs.real(width, inputs), lacking=lacking)


def _may_hold_text(table: Any) -> bool:
    dtypes = table.dtypes if hasattr(table, "iloc") and table.ndim == 2 else None
    if dtypes is not None:
        return any(dtype.kind in "OU" for dtype in dtypes)
    try:
        return np.asarray(table).dtype.kind in "OUT"
    except ValueError:  # ragged, which is reported later
        return False


class Outputs(NamedTuple):
    size: int
    names: tuple[str, ...] | None
    may_be_missing: bool = False  # whether NaN marks an output that a row lacks

    @property
    def labels(self) -> Sequence[str]:
        return self.names or default_names(self.size)

    def checked(self, name: str, z: Any, rows: int) -> np.ndarray:
        """A table of these outputs as (rows, size), with its columns in their order."""
        if self.size == 1:
            return checks.vector(name, z, rows, may_be_missing=self.may_be_missing)[:, None]
        if checks.shape_of(z)[1:] != (self.size,):
            raise ValueError(
                f"{name} has shape {shape_of(z)}, but there are {self.size} outputs; pass "
                f"(rows, {self.size}), with the same outputs at every level."
            )
        z = checks.by_name(z, self.names, name)
        table = checks.finite(name, z, may_be_missing=self.may_be_missing)
        checks.vector(name, table[:, 0], rows, may_be_missing=True)
        return table

    def noises(self, noise: Any) -> list[Any]:
        """One noise for all outputs; or one for each, from a dict, (1, size) or (rows, size)."""
        if self.size > 1 and isinstance(noise, Mapping):
            return checks.per_input("noise", noise, self.labels)
        if self.size == 1 or checks.shape_of(noise)[1:] in [(), (1,)]:
            return [noise]
        if checks.shape_of(noise)[1:] != (self.size,):
            raise ValueError(
                f"noise has shape {shape_of(noise)}; pass (1, {self.size}) for a variance per "
                f"output, or (rows, {self.size}) for one per value."
            )
        table = checks.by_name(noise, self.names, "noise")
        cells = table.iloc if hasattr(table, "iloc") else np.asarray(table)
        columns = (cells[:, j] for j in range(self.size))
        return [np.asarray(column)[0] if len(column) == 1 else column for column in columns]


def outputs_of(levels: Sequence[Level]) -> Outputs:
    """The outputs are in the order of the highest level that names them."""
    if not any(map(_has_several, levels)):
        names = next(filter(None, (checks.column_names(level.z) for level in levels[::-1])), None)
        return Outputs(1, names and names[:1])
    wide = [level.z for level in levels[::-1] if checks.shape_of(level.z)[1:] not in [(), (1,)]]
    names = next(filter(None, map(checks.column_names, wide)), None)
    if names and len({*names}) < len(names):
        raise ValueError("Two outputs have one name; make the names distinct.")
    return Outputs(len(names) if names else checks.shape_of(wide[0])[1], names)


def outputs_as_given(z: np.ndarray, names: Sequence[str] | None) -> Any:
    """A read-only view; or a DataFrame, so that `fit` finds the names again."""
    if names is None or importlib.util.find_spec("pandas") is None:
        return np.broadcast_to(z, z.shape)
    import pandas as pd

    return pd.DataFrame(z, columns=names, copy=True)


def default_names(count: int) -> list[str]:
    return [f"z{j}" for j in range(count)] if count > 1 else ["z"]


def _has_several(level: Level) -> bool:
    # A single row of n values for n inputs is one output the wrong way round, and reported as such.
    shape = shape_of(level.z)
    return len(shape) == 2 and shape[1] > 1 and (shape[0] > 1 or shape_of(level.x)[:1] == (1,))
