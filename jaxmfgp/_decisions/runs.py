"""The runs that are made, under way or failed, and what they rule out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from jaxmfgp._data.names import Names
from jaxmfgp._decisions.region import Region


class Runs(NamedTuple):
    """A row for each run, with its coded inputs.

    Attributes:
        statuses: "done" if it gave a result, "pending" while it is under way, or "failed".
    """

    x: np.ndarray
    levels: np.ndarray
    statuses: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, levels: ArrayLike, status: str) -> "Runs":
        return cls(x, np.broadcast_to(levels, len(x)), np.full(len(x), status))

    @classmethod
    def joined(cls, *runs: "Runs") -> "Runs":
        return cls(*map(np.concatenate, zip(*runs, strict=True)))

    def having(self, *statuses: str) -> "Runs":
        return Runs(*(column[np.isin(self.statuses, statuses)] for column in self))

    def room(
        self, level: int, points: np.ndarray, share: float, region: Region, names: Names
    ) -> np.ndarray:
        """Each point's distance from the level's nearest run, in this share of each input's range.

        Two different whole numbers are always more than 1 apart.
        """
        points, reach = region.with_logs(points), share * region.span
        for i in region.integers:
            reach[i] = 0.5 / region.upper[i] if i in region.logarithmic else 0.5
        unit = np.maximum(reach, 1e-12 * np.abs(points).max(0) + 1e-100)
        used = names.used(level, len(unit))
        tree = KDTree((region.with_logs(self.x[self.levels == level]) / unit)[:, used])
        return tree.query((points / unit)[:, used], p=np.inf)[0]
