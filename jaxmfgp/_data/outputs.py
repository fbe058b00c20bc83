"""Several outputs: their names, their checked tables, and each one's own levels."""

import importlib.util
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmfgp._checks.arrays import finite
from jaxmfgp._checks.labels import by_name, check_same_rows, column_names, per_input
from jaxmfgp._data.level import Level


def are_several(levels: Sequence[Level]) -> bool:
    shapes = [_shape(level.z) for level in levels]
    # A single row of n values for n inputs is one output the wrong way round, and reported as such.
    return any(
        len(shape) == 2 and shape[1] > 1 and (shape[0] > 1 or _shape(level.x)[:1] == (1,))
        for level, shape in zip(levels, shapes, strict=True)
    )


def checked_tables(levels: Sequence[Level]) -> tuple[list[np.ndarray], tuple[str, ...] | None]:
    """Each level's outputs (n, m), in the order of the highest level that names them."""
    wide = [level.z for level in levels[::-1] if _shape(level.z)[1:] not in [(), (1,)]]
    names = next(filter(None, map(column_names, wide)), None)
    if names and len({*names}) < len(names):
        raise ValueError("Two outputs have one name; make the names distinct.")
    count = len(names) if names else _shape(wide[0])[1]
    return [
        checked_table(f"level {k}", level.x, level.z, names, count)
        for k, level in enumerate(levels)
    ], names


def checked_table(
    where: str, x: Any, z: Any, names: Sequence[str] | None, count: int
) -> np.ndarray:
    name = f"z of {where}"
    if _shape(z)[1:] != (count,):
        raise ValueError(
            f"{name} has shape {_shape(z)}, but there are {count} outputs; pass (rows, {count}), "
            "with the same outputs at every level."
        )
    check_same_rows({"x": x, name: z})
    return finite(name, by_name(z, names, name))


def as_given(z: np.ndarray, names: Sequence[str] | None) -> Any:
    """A read-only view; or a DataFrame, so that `fit` finds the names again."""
    if names is None or importlib.util.find_spec("pandas") is None:
        return np.broadcast_to(z, z.shape)
    import pandas as pd

    return pd.DataFrame(z, columns=names, copy=True)


def is_per_output(noise: Any) -> bool:
    return isinstance(noise, Mapping) or _shape(noise)[1:] not in [(), (1,)]


def noise_of(noise: Any, output: int, names: Sequence[str] | None, count: int) -> Any:
    """One output's share of a noise: a dict by name, (1, outputs) or (rows, outputs)."""
    if not is_per_output(noise):
        return noise
    if isinstance(noise, Mapping):
        return per_input("noise", noise, names or default_names(count))[output]
    if _shape(noise)[1:] != (count,):
        raise ValueError(
            f"noise has shape {_shape(noise)}; pass (1, {count}) for a variance per output, or "
            f"(rows, {count}) for one per value."
        )
    table = by_name(noise, names, "noise")
    column = table.iloc[:, output] if hasattr(table, "iloc") else np.asarray(table)[:, output]
    return np.asarray(column)[0] if len(column) == 1 else column


def default_names(count: int) -> list[str]:
    return [f"z{j}" for j in range(count)] if count > 1 else ["z"]


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return np.shape(value)
    except ValueError:  # ragged, which the checks of values report
        return ()
