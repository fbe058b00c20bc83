"""A model's outputs: how many there are, their names, and the user's tables of them."""

import importlib.util
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._checks.arrays import finite, shape_of, vector
from jaxmfgp._checks.labels import by_name, column_names, per_input
from jaxmfgp._data.level import Level


class Outputs(NamedTuple):
    size: int
    names: tuple[str, ...] | None

    @property
    def labels(self) -> Sequence[str]:
        return self.names or default_names(self.size)

    def checked(self, name: str, z: Any, rows: int) -> np.ndarray:
        """A table of these outputs as (rows, size), with its columns in their order."""
        if self.size == 1:
            return vector(name, z, rows)[:, None]
        if shape_of(z)[1:] != (self.size,):
            raise ValueError(
                f"{name} has shape {shape_of(z)}, but there are {self.size} outputs; pass "
                f"(rows, {self.size}), with the same outputs at every level."
            )
        table = finite(name, by_name(z, self.names, name))
        vector(name, table[:, 0], rows)
        return table

    def noises(self, noise: Any) -> list[Any]:
        """One noise for all outputs; or one for each, from a dict, (1, size) or (rows, size)."""
        if self.size > 1 and isinstance(noise, Mapping):
            return per_input("noise", noise, self.labels)
        if self.size == 1 or shape_of(noise)[1:] in [(), (1,)]:
            return [noise]
        if shape_of(noise)[1:] != (self.size,):
            raise ValueError(
                f"noise has shape {shape_of(noise)}; pass (1, {self.size}) for a variance per "
                f"output, or (rows, {self.size}) for one per value."
            )
        table = by_name(noise, self.names, "noise")
        cells = table.iloc if hasattr(table, "iloc") else np.asarray(table)
        columns = (cells[:, j] for j in range(self.size))
        return [np.asarray(column)[0] if len(column) == 1 else column for column in columns]


def describe(levels: Sequence[Level]) -> Outputs:
    """The outputs are in the order of the highest level that names them."""
    if not any(map(_has_several, levels)):
        names = next(filter(None, (column_names(level.z) for level in levels[::-1])), None)
        return Outputs(1, names and names[:1])
    wide = [level.z for level in levels[::-1] if shape_of(level.z)[1:] not in [(), (1,)]]
    names = next(filter(None, map(column_names, wide)), None)
    if names and len({*names}) < len(names):
        raise ValueError("Two outputs have one name; make the names distinct.")
    return Outputs(len(names) if names else shape_of(wide[0])[1], names)


def as_given(z: np.ndarray, names: Sequence[str] | None) -> Any:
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
