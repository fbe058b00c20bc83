"""A top-level row's twins: the rows at the same input in the levels below.

A nested design gives every costly row a twin, and a new point has none. So a check that is to
estimate the error at a new point must leave a row's twins out along with it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.preparing import prepared, transform_name
from jaxmfgp._fitting.fitted_level import FittedLevel

# Rows are twins within this share of the usual distance between rows, which allows for rounding.
_SAME = 2e-3
# Each group of rows costs a factorisation of every level. So several rows go together, as long as
# their twins are at most this share of a level.
_SHARE_TOGETHER, _MOST_GROUPS = 0.02, 32


class Twins(NamedTuple):
    """For each level below the top, and for each of some points, its observed rows there."""

    lower: Sequence[FittedLevel]
    by_level: list[list[list[int]]]

    @classmethod
    def at(cls, x: np.ndarray, top: FittedLevel) -> "Twins":
        lower = top.lineage[:-1]
        return cls(lower, [_rows_at(x, level.data) for level in lower])

    def groups(self) -> list[np.ndarray]:
        """The points that have twins, in groups that may be left out together."""
        counts = np.array([[*map(len, rows)] for rows in self.by_level], ndmin=2)
        if not len(points := np.flatnonzero(counts.any(0))):
            return []
        shares = counts.sum(1) / [len(level.data.observed) for level in self.lower]
        count = min(int(np.ceil(shares.max() / _SHARE_TOGETHER)), len(points), _MOST_GROUPS)
        return [points[start::count] for start in range(count)]

    def left_out(self, points: np.ndarray) -> Iterator[LevelData]:
        """Each lower level's data without these points' twins, if it can do without them."""
        for level, rows in zip(self.lower, self.by_level, strict=True):
            data = level.data
            left_out = {*data.outliers, *(row for point in points for row in rows[point])}
            if len(data.outliers) < len(left_out) <= len(data.observed) - data.fewest_rows:
                data = prepared(data, transform_name(data), sorted(left_out), data.transform)
            yield data


def _rows_at(x: np.ndarray, level: LevelData) -> list[list[int]]:
    """An input's distances go by rank, so that rows which crowd one end of it stay apart."""
    rows, points = level.observed.points, level.observed.as_points(x)
    columns = []
    for own, asked in zip(rows.T, points.T, strict=True):
        values = np.unique(own)
        ranks = np.interp(np.r_[own, asked], values, np.linspace(0, 1, len(values)))
        beyond = np.r_[own, asked] - np.r_[own, asked].clip(values[0], values[-1])
        columns.append(ranks + beyond / (np.ptp(values) or 1.0))
    places = np.column_stack(columns)
    radius = _SAME * len(rows) ** (-1 / max(level.varies.sum(), 1))
    tree = KDTree(places[: len(rows)], balanced_tree=False)
    return tree.query_ball_point(places[len(rows) :], radius, p=np.inf).tolist()
