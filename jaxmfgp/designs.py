"""Space-filling designs of experiments, in a box of one (lower, upper) pair per input."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.stats import qmc

from jaxmfgp._checks.arrays import box
from jaxmfgp._checks.scalars import integer

__all__ = ["lhs", "maximin_lhs"]


def lhs(n: int, bounds: ArrayLike, *, seed: int | np.random.Generator = 0) -> np.ndarray:
    """A Latin hypercube (n, d): each of n equal slices of each input holds one point."""
    return maximin_lhs(n, bounds, seed=seed, n_candidates=1)


def maximin_lhs(
    n: int, bounds: ArrayLike, *, seed: int | np.random.Generator = 0, n_candidates: int = 10
) -> np.ndarray:
    """Of `n_candidates` Latin hypercubes, the one whose two closest points are farthest apart."""
    lower, upper = box(bounds)
    sampler = qmc.LatinHypercube(len(lower), rng=np.random.default_rng(seed))
    count = integer("n_candidates", n_candidates)
    candidates = [sampler.random(integer("n", n)) for _ in range(count)]
    best = max(candidates, key=_smallest_distance) if count > 1 else candidates[0]
    return lower + best * (upper - lower)


def _smallest_distance(points: np.ndarray) -> float:
    return float(KDTree(points).query(points, k=2)[0][:, 1].min())
