"""Spread starts over a region.

This is `designs.maximin_lhs` once more, since importing `scipy.stats` for it would add a quarter to
a short script's time.
"""

import numpy as np
from scipy.spatial.distance import pdist

_CANDIDATES = 10


def spread(
    count: int, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Of a few Latin hypercubes, the one whose two closest points are farthest apart."""
    (own,), slices = rng.spawn(1), np.tile(np.arange(1, count + 1), (len(lower), 1))

    def latin_hypercube() -> np.ndarray:
        offsets = own.random((count, len(lower)))
        return (own.permuted(slices, axis=1).T - offsets) / count

    candidates = [latin_hypercube() for _ in range(_CANDIDATES)]
    best = max(candidates, key=lambda points: pdist(points).min(initial=np.inf))
    return lower + best * (upper - lower)
