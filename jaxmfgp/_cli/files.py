"""What the commands share: reading a model's points, and writing its answers."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

import jaxmfgp as mf
from jaxmfgp._cli.outputs import Output
from jaxmfgp._data.scalars import level_index
from jaxmfgp._model.model import parts_of
from jaxmfgp._runtime.machine import replacing
from jaxmfgp._tables import columns, writing
from jaxmfgp._tables.table import Dialect, Table, read_table


def say(message: str) -> None:
    print(f"jaxmfgp: {message}", file=sys.stderr)


def write_page(text: str, output: Output) -> None:
    with output.writing() as path, replacing(path) as file:
        file.write(text.encode(errors="replace"))
    print(f"Wrote {output}")


def write_table(frame: pd.DataFrame, output: Output | None) -> None:
    """To standard output, if there is no file."""
    with output.writing() if output else nullcontext() as path:
        writing.write_table(frame, path)


def input_names(model: mf.Model, level: int = -1) -> list[str]:
    levels, inputs = parts_of(model).levels, parts_of(model).inputs
    return [inputs[i].name for i in inputs.used(level_index(level, len(levels)))]


def read_points(
    model: mf.Model, path: str, dialect: Dialect, level: int = -1
) -> tuple[Table, list[int], np.ndarray]:
    names = input_names(model, level)
    is_text = [name in model.categories for name in names]
    return read_inputs(path, dialect, model.input_names and names, is_text)


def read_inputs(
    path: str, dialect: Dialect, names: Sequence[str] | None, is_text: list[bool]
) -> tuple[Table, list[int], np.ndarray]:
    """A table, which of its columns hold the inputs, and their values. It says any notes."""
    table = read_table(path, dialect)
    used = columns.input_columns(table, names, len(is_text))
    table, frame = columns.cells_of(table, used, [*compress(used, is_text)])
    for note in table.notes:
        say(f"{path}: {note}")
    return table, used, frame.to_numpy()


def with_own_columns(
    model: mf.Model, path: str, dialect: Dialect, level: int = -1
) -> tuple[np.ndarray, pd.DataFrame]:
    """A table's points, and all its columns, to write again beside the results."""
    table, used, x = read_points(model, path, dialect, level)
    inputs = dict(zip(used, input_names(model, level), strict=True))
    names = table.names or [inputs.get(c, table.name(c)) for c in range(table.width)]
    has_others = len(used) < table.width
    frame = pd.DataFrame(table.texts() if has_others else np.empty(x.shape), dtype=object)
    for column, values in zip(used, x.T, strict=True):
        frame[column] = values
    return x, frame.set_axis(names, axis=1)


def by_output(model: mf.Model, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if parts_of(model).is_single:
        return results
    outputs = enumerate(parts_of(model).labels)
    return {f"{name}_{k}": own[:, j] for j, name in outputs for k, own in results.items()}


def beside(frame: pd.DataFrame, results: dict[str, Any]) -> pd.DataFrame:
    """The user's columns and then ours, renamed if they would clash."""
    while set(results) & set(frame.columns):
        results = {f"model_{name}": values for name, values in results.items()}
    return pd.concat([frame, pd.DataFrame(results)], axis=1)
