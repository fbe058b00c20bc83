"""The user's tables of gradients and of their noise, checked and matched to rows and inputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._checks.arrays import finite, shape_of
from jaxmfgp._checks.labels import aligned, column_names, per_input, positions, shares_names
from jaxmfgp._data.gradients import Gradients
from jaxmfgp._data.names import Names


class TableShape(NamedTuple):
    """What a table of gradients must match: its level's rows, and the model's columns."""

    level: int
    shape: tuple[int, int]
    names: Names
    outputs: Sequence[str]

    def table(self, name: str, x: Any, given: Any) -> np.ndarray:
        """As (n, d). Inputs that are left out, and all of a table that is None, get NaN."""
        (n, width), result = self.shape, np.full(self.shape, np.nan)
        if given is None:
            return result
        _, given = aligned({"x": x, name: given})
        used, labels = self.names.used(self.level, width), column_names(given)
        values = finite(name, given, may_be_missing=True)
        values = values[:, None] if values.ndim == 1 else values
        columns = [*range(width)] if values.shape[1:] == (width,) else used
        inputs = [*map(self.names.of_input, range(width))]
        is_named = labels and (self.names.inputs or shares_names(labels, inputs))
        if labels and is_named and (hasattr(given, "columns") or len(used) > 1):
            columns = positions(labels, inputs, f"For {name}, the model")
        if values.shape != (n, len(columns)):
            raise ValueError(
                f"{name} has shape {shape_of(given)}; pass ({n}, {len(used)}), with a column for "
                "each input, and NaN for a derivative that was not observed."
            )
        result[:, columns] = values
        return result

    def check_inputs(self, name: str, values: np.ndarray) -> None:
        """Only a numeric input that the level has can have a derivative."""
        used = self.names.used(self.level, self.shape[1])
        for i in np.flatnonzero(~np.isnan(values).all(0)).tolist():
            if i in self.names.categories or i not in used:
                reason = "is categorical" if i in used else "this level lacks"
                raise ValueError(
                    f"{name} has numbers for the input {self.names.of_input(i)}, which {reason}, "
                    "so it has no derivative; leave that column out, or fill it with NaN."
                )


def checked_gradients(
    where: str, x: Any, given: Any, noise: Any, expected: TableShape
) -> tuple[Gradients | None, ...]:
    """Each output's gradients, or None for one that has none. Any labels of `x` order the rows."""
    if given is None:
        if not (noise is None or (isinstance(noise, str) and noise == "estimate")):
            raise ValueError(f"gradient_noise of {where} is given without gradients; pass both.")
        return (None,) * len(expected.outputs)
    tables = _by_output(f"gradients of {where}", given, expected.outputs, is_shared=False)
    noises = _by_output(f"gradient_noise of {where}", noise, expected.outputs, is_shared=True)
    found = []
    for table, own_noise in zip(tables, noises, strict=True):
        values = expected.table(f"gradients of {where}", x, table)
        expected.check_inputs(f"gradients of {where}", values)
        known = _checked_noise(f"gradient_noise of {where}", x, own_noise, values, expected)
        found.append(Gradients(values, known).take(np.arange(len(values))))
    return tuple(found)


def as_one_row(given: Any, names: Names, n_outputs: int) -> Any:
    """The gradient of a single new row as a table, if it lacks that first axis."""
    if isinstance(given, Mapping) and n_outputs > 1:
        return {output: as_one_row(own, names, 1) for output, own in given.items()}
    if isinstance(given, Mapping) or (
        hasattr(given, "iloc") and given.ndim == 1 and len(given) > 1
    ):
        return np.array([per_input("gradients", given, names.inputs)])
    is_whole = given is None or len(shape_of(given)) > 1 + (n_outputs > 1)
    return given if is_whole else np.atleast_1d(given)[None]


def _by_output(name: str, given: Any, outputs: Sequence[str], *, is_shared: bool) -> list[Any]:
    """One table for each output. With `is_shared`, one table may also serve them all."""
    if len(outputs) == 1 and len(shape_of(given)) < 3:
        return [given]
    if isinstance(given, Mapping):
        order = positions([*map(str, given)], outputs, f"For {name}, the model's outputs")
        return [dict(zip(order, given.values(), strict=True)).get(j) for j in range(len(outputs))]
    if shape_of(given)[1:-1] == (len(outputs),):
        return [*np.asarray(given).swapaxes(0, 1)]
    if not is_shared:
        raise ValueError(
            f"{name} has shape {shape_of(given)}, but there are {len(outputs)} output(s); pass "
            f"(rows, {len(outputs)}, inputs), or a dict with a table for each output by name."
        )
    return [given] * len(outputs)


def _checked_noise(
    name: str, x: Any, noise: Any, values: np.ndarray, expected: TableShape
) -> np.ndarray | None:
    if noise is None or isinstance(noise, str | bool):
        if noise not in (None, "estimate"):
            raise ValueError(f"{name} is {noise!r}; pass 'estimate' or the known variance.")
        return None
    if len(shape_of(noise)) == 2:
        variances = expected.table(name, x, noise)
    elif isinstance(noise, Mapping) or shape_of(noise):  # one for each input, as a table's row
        row = per_input(name, noise, expected.names.inputs)
        variances = expected._replace(shape=(1, expected.shape[1])).table(name, None, [[*row]])[0]
    else:
        variances = np.full(expected.shape[1], finite(name, noise))
    if (is_bad := ~np.isnan(values) & ~(variances >= 0)).any():
        row, column = np.argwhere(is_bad)[0].tolist()
        raise ValueError(
            f"{name} is negative or missing in row {row}, for the input "
            f"{expected.names.of_input(column)}; pass variances of 0 or more."
        )
    return np.nan_to_num(variances)
