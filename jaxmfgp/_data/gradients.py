"""A level's observed gradients: the user's tables of them, and their place among the padded rows.

In the rows that compiled programs take, they form a table of k inputs by g rows: all inputs and
rows that have any derivative. A derivative that is missing from that table counts as padding.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._data import checks
from jaxmfgp._data.checks import shape_of
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._math.derivatives import Derivatives
from jaxmfgp._runtime.padding import bucket, padded


class Gradients(NamedTuple):
    """The derivatives of a level's outputs by each input, in the user's units.

    Attributes:
        values: (n, d), with NaN for a derivative that was not observed.
        noise: their known variances, as (d,) for all rows or as (n, d); None if it is estimated.
    """

    values: np.ndarray
    noise: np.ndarray | None = None

    @property
    def is_observed(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def known_noise(self) -> np.ndarray:
        return np.broadcast_to(0.0 if self.noise is None else self.noise, self.values.shape)

    def take(self, rows: np.ndarray) -> "Gradients | None":
        """Those of some rows; None if they have none."""
        noise = self.noise if self.noise is None or self.noise.ndim == 1 else self.noise[rows]
        return Gradients(self.values[rows], noise) if self.is_observed[rows].any() else None

    def scaled(self, slopes: np.ndarray) -> "Gradients":
        """Those of transformed outputs, by the chain rule. `slopes` are the transform's, by row."""
        noise = None if self.noise is None else self.known_noise * slopes[:, None] ** 2
        return Gradients(self.values * slopes[:, None], noise)

    def flat(self, table: np.ndarray) -> np.ndarray:
        """Of a table (n, d, ...), the entries of the observed derivatives, input by input."""
        return table.swapaxes(0, 1)[self.is_observed.T]

    def relative_sizes(self, span: np.ndarray) -> np.ndarray:
        """Each input's mean squared derivative, times its squared range, over the mean of those.

        It is 1 for an input without derivatives.
        """
        counts = self.is_observed.sum(0)
        squares = np.nansum((self.values * span) ** 2, axis=0) / np.maximum(counts, 1)
        typical = squares[counts > 0].mean()
        return np.where(counts > 0, squares / typical, 1.0) if typical else np.ones(len(span))

    def slots(self, take: np.ndarray) -> np.ndarray:
        """For each entry of the table of these rows, the number of its observation, or -1.

        Observations are numbered as `flat` orders them, after the n values.
        """
        numbers, (inputs, rows, size) = np.full(self.values.T.shape, -1), self._table(take)
        numbers[self.is_observed.T] = len(self.values) + np.arange(self.is_observed.sum())
        table = np.full((len(inputs), size), -1)
        table[:, : len(rows)] = numbers[np.ix_(inputs, rows)]
        return table.ravel()

    def derivatives(self, x: np.ndarray, take: np.ndarray) -> Derivatives:
        """The points and the directions of that table. `x` holds all the level's inputs."""
        inputs, rows, size = self._table(take)
        points = padded(x[rows] if len(rows) else x[:1], size, repeat=True)
        return Derivatives(points, np.repeat(np.eye(x.shape[1])[inputs, None], size, axis=1))

    def _table(self, take: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Its inputs, its rows, and their padded number. A padded row costs k observations."""
        inputs, rows = np.flatnonzero(self.is_observed.any(0)), take[self.is_observed[take].any(1)]
        return inputs, rows, bucket(max(len(rows), 1), least_step=max(32 // len(inputs), 2))


def joined(level: int, old: Gradients | None, new: Gradients | None, shape: Sequence[int]) -> Any:
    """A level's gradients with those of further rows. `shape` is (old rows, new rows, d)."""
    n_old, n_new, width = shape
    if old is None:
        return new and joined(level, _none(n_old, width, new), new, shape)
    new = new or _none(n_new, width, old)
    values = np.vstack([old.values, new.values])
    if old.noise is None and new.noise is not None:
        raise ValueError(
            f"Level {level} estimates the noise of its gradients; add its rows without "
            "gradient_noise=."
        )
    if new.noise is None and old.noise is not None and old.noise.ndim == 2:
        raise ValueError(
            f"Level {level} has a noise variance for each derivative; pass gradient_noise= too."
        )
    is_same = new.noise is None or np.array_equal(old.known_noise[0], new.noise)
    if old.noise is None or (is_same and old.noise.ndim == 1):
        return Gradients(values, old.noise)
    return Gradients(values, np.vstack([old.known_noise, new.known_noise]))


def _none(rows: int, width: int, like: Gradients) -> Gradients:
    """Rows without gradients, whose noise is given if that of `like` is."""
    is_by_row = like.noise is not None and like.noise.ndim == 2
    noise = np.zeros((rows, width)) if is_by_row else like.noise
    return Gradients(np.full((rows, width), np.nan), noise)


class TableShape(NamedTuple):
    """What a table of gradients must match: its level's rows, and the model's columns."""

    level: int
    shape: tuple[int, int]
    inputs: Inputs
    outputs: Sequence[str]

    def table(self, name: str, x: Any, given: Any) -> np.ndarray:
        """As (n, d). Inputs that are left out, and all of a table that is None, get NaN."""
        (n, width), result = self.shape, np.full(self.shape, np.nan)
        if given is None:
            return result
        _, given = checks.aligned({"x": x, name: given})
        used, labels = self.inputs.used(self.level), checks.column_names(given)
        values = checks.finite(name, given, may_be_missing=True)
        values = values[:, None] if values.ndim == 1 else values
        columns = [*range(width)] if values.shape[1:] == (width,) else used
        labelled = self.inputs.names
        is_named = labels and (self.inputs.given_names or checks.shares_names(labels, labelled))
        if labels and is_named and (hasattr(given, "columns") or len(used) > 1):
            columns = checks.positions(labels, labelled, f"For {name}, the model")
        if values.shape != (n, len(columns)):
            raise ValueError(
                f"{name} has shape {shape_of(given)}; pass ({n}, {len(used)}), with a column for "
                "each input, and NaN for a derivative that was not observed."
            )
        result[:, columns] = values
        return result

    def check_inputs(self, name: str, values: np.ndarray) -> None:
        """Only a numeric input that the level has can have a derivative."""
        used = self.inputs.used(self.level)
        for i in np.flatnonzero(~np.isnan(values).all(0)).tolist():
            if i in self.inputs.categories or i not in used:
                reason = "is categorical" if i in used else "this level lacks"
                raise ValueError(
                    f"{name} has numbers for the input {self.inputs[i].name}, which {reason}, "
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


def as_one_row(given: Any, inputs: Inputs, n_outputs: int) -> Any:
    """The gradient of a single new row as a table, if it lacks that first axis."""
    if isinstance(given, Mapping) and n_outputs > 1:
        return {output: as_one_row(own, inputs, 1) for output, own in given.items()}
    is_series = hasattr(given, "iloc") and given.ndim == 1
    if isinstance(given, Mapping) or (is_series and len(given) > 1):
        return np.array([checks.per_input("gradients", given, inputs.given_names)])
    is_whole = given is None or len(checks.shape_of(given)) > 1 + (n_outputs > 1)
    return given if is_whole else np.atleast_1d(given)[None]


def _by_output(name: str, given: Any, outputs: Sequence[str], *, is_shared: bool) -> list[Any]:
    """One table for each output. With `is_shared`, one table may also serve them all."""
    if len(outputs) == 1 and len(checks.shape_of(given)) < 3:
        return [given]
    if isinstance(given, Mapping):
        order = checks.positions([*map(str, given)], outputs, f"For {name}, the model's outputs")
        return [dict(zip(order, given.values(), strict=True)).get(j) for j in range(len(outputs))]
    if checks.shape_of(given)[1:-1] == (len(outputs),):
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
    if len(checks.shape_of(noise)) == 2:
        variances = expected.table(name, x, noise)
    elif isinstance(noise, Mapping) or shape_of(noise):  # one for each input, as a table's row
        row = checks.per_input(name, noise, expected.inputs.given_names)
        variances = expected._replace(shape=(1, expected.shape[1])).table(name, None, [[*row]])[0]
    else:
        variances = np.full(expected.shape[1], checks.finite(name, noise))
    if (is_bad := ~np.isnan(values) & ~(variances >= 0)).any():
        row, column = np.argwhere(is_bad)[0].tolist()
        raise ValueError(
            f"{name} is negative or missing in row {row}, for the input "
            f"{expected.inputs[column].name}; pass variances of 0 or more."
        )
    return np.nan_to_num(variances)
