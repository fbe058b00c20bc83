"""A level's observed gradients, and their place among the rows that compiled programs take.

There they form a table of k inputs by g rows: all inputs and rows that have any derivative. A
derivative that is missing from that table counts as padding.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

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
