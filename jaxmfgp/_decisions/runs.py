"""The runs that are made, under way or failed, and what they rule out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from jaxmfgp._data.inputs.inputs import Inputs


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

    def room(self, level: int, points: np.ndarray, share: float, inputs: Inputs) -> np.ndarray:
        """Each point's distance from the level's nearest run, in this share of each input's range.

        Two different whole or listed numbers are always more than 1 apart.
        """
        made, asked = [], []
        for i in inputs.used(level):
            own, places = inputs[i], inputs[i].places(points[:, i])
            reach = own.least_gap / 2 if own.step else share * own.extent
            unit = max(reach, 1e-12 * np.abs(places).max() + 1e-100)
            made.append(own.places(self.x[self.levels == level, i]) / unit)
            asked.append(places / unit)
        return KDTree(np.hstack(made)).query(np.hstack(asked), p=np.inf)[0]
