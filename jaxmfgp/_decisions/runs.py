"""The runs that are made, under way or failed, and what they rule out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from jaxmfgp._data.names import Names
from jaxmfgp._decisions.region import Region

_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.03, 0.2  # in the unit box of one or two inputs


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


@dataclass(frozen=True, eq=False)
class Failures:
    """Each failed run rules out a ball that reaches halfway to its level's nearest sound run."""

    region: Region
    points: np.ndarray
    radii: np.ndarray

    @classmethod
    def among(cls, runs: Runs, region: Region) -> "Failures | None":
        """None if no run has failed."""
        (x, levels, _), done = runs.having("failed"), runs.having("done")
        nearest = [
            region.distances(point[None], done.x[done.levels == level]).min(initial=np.inf)
            for point, level in zip(x, levels, strict=True)
        ]
        largest = _LARGEST_RADIUS * np.sqrt(max(x.shape[1] / 2, 1))
        radii = np.clip(np.divide(nearest, 2), _SMALLEST_RADIUS, largest)
        return cls(region, x, radii) if len(x) else None

    def log_success(self, x: np.ndarray) -> np.ndarray:
        """A rough chance: 0 within a ball, which rises to 1 at twice its radius."""
        ratios = (self.region.distances(x, self.points) / self.radii - 1).clip(0, 1)
        return np.log(ratios, out=np.full_like(ratios, -np.inf), where=ratios > 0).sum(1)

    def replaced(self, x: np.ndarray) -> np.ndarray:
        """As many points, of those outside the balls: what cannot be run need not be learned."""
        kept = x[self.log_success(x) > -np.inf]
        return np.resize(kept, x.shape) if len(kept) else x
