"""Keep away from runs that failed."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from jaxmfgp._decisions.region import Region

_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.03, 0.2  # in the unit box of one or two inputs


@dataclass(frozen=True, eq=False)
class Failures:
    """Each failed run rules out a ball that reaches halfway to its level's nearest sound run."""

    region: Region
    points: np.ndarray
    radii: np.ndarray

    @classmethod
    def among(
        cls, x: np.ndarray, levels: np.ndarray, sound: list[np.ndarray], region: Region
    ) -> "Failures":
        """`sound` holds each level's inputs."""
        nearest = [
            _distances(region, point[None], sound[level]).min()
            for point, level in zip(x, levels, strict=True)
        ]
        largest = _LARGEST_RADIUS * np.sqrt(max(x.shape[1] / 2, 1))
        return cls(region, x, np.clip(np.divide(nearest, 2), _SMALLEST_RADIUS, largest))

    def log_success(self, x: np.ndarray) -> np.ndarray:
        """A rough chance: 0 within a ball, which rises to 1 at twice its radius."""
        ratios = (_distances(self.region, x, self.points) / self.radii - 1).clip(0, 1)
        return np.log(ratios, out=np.full_like(ratios, -np.inf), where=ratios > 0).sum(1)

    def replaced(self, x: np.ndarray) -> np.ndarray:
        """As many points, of those outside the balls: what cannot be run need not be learned."""
        kept = x[self.log_success(x) > -np.inf]
        return np.resize(kept, x.shape) if len(kept) else x


def _distances(region: Region, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In the unit box, where two categories are 1 apart."""
    span = np.where(region.upper > region.lower, region.upper - region.lower, np.inf)
    span[[*region.codes]] = np.inf
    squares = cdist(a / span, b / span, "sqeuclidean")
    return np.sqrt(squares + sum(a[:, i, None] != b[None, :, i] for i in region.codes))
