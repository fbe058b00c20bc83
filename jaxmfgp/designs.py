"""Space-filling designs of experiments, in a box of one (lower, upper) pair per input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.stats import qmc

from jaxmfgp._data.checks import bounds_by_name, box, by_name, matrix
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.scalars import integer
from jaxmfgp._decisions.limits import Limits
from jaxmfgp._decisions.region import Region, further_points

__all__ = ["extend", "lhs", "maximin_lhs", "nested"]

_MOST_POINTS = 10**7


def lhs(n: int, bounds: Any, *, seed: int | np.random.Generator = 0) -> np.ndarray:
    """A Latin hypercube: each of n equal slices of each input holds one point.

    Args:
        n: how many points.
        bounds: one (lower, upper) pair for each of the d inputs.
        seed: fixes the design.

    Returns:
        The points, (n, d).

    Raises:
        ValueError: `n` is below 1, or the bounds are not such pairs.
    """
    return maximin_lhs(n, bounds, seed=seed, n_candidates=1)


def maximin_lhs(
    n: int, bounds: Any, *, seed: int | np.random.Generator = 0, n_candidates: int = 10
) -> np.ndarray:
    """Of `n_candidates` Latin hypercubes, the one whose two closest points are farthest apart.

    Args:
        n: how many points.
        bounds: one (lower, upper) pair for each of the d inputs.
        seed: fixes the design.
        n_candidates: how many to choose from.

    Returns:
        The points, (n, d).

    Raises:
        ValueError: `n` is below 1, or the bounds are not such pairs.
    """
    lower, upper = box(bounds)
    sampler = qmc.LatinHypercube(len(lower), rng=np.random.default_rng(seed))
    count = integer("n_candidates", n_candidates)
    candidates = [sampler.random(integer("n", n, most=_MOST_POINTS)) for _ in range(count)]
    best = max(candidates, key=_smallest_distance) if count > 1 else candidates[0]
    return lower + best * (upper - lower)


def nested(
    sizes: Sequence[int], bounds: Any, *, allowed: Any = None, seed: int | np.random.Generator = 0
) -> list[np.ndarray]:
    """A space-filling design for each level, cheapest first, each contained in the one before.

    The smallest design is made first, and `extend` grows it into each larger one. So a level's
    points are the first rows of the design before it. If each size divides the one before, and
    there are no limits, every design is a Latin hypercube.

    Args:
        sizes: the number of points at each level, cheapest first. They must not grow.
        bounds: one (lower, upper) pair per input, in a list, or by name in a dict or DataFrame.
        allowed: limits on the inputs, as `suggest` takes them. Every point meets them.
        seed: fixes the designs.

    Returns:
        One array (size, d) for each level.

    Raises:
        ValueError: the sizes grow, or the limits leave no room.

    >>> import jaxmfgp as mf
    >>> low, high = mf.designs.nested([12, 4], [(0, 1), (-5, 5)])
    >>> low.shape, bool((low[:4] == high).all())
    ((12, 2), True)
    """
    counts = [
        integer("A size", size, most=_MOST_POINTS) for size in np.ravel(np.array(sizes, object))
    ]
    if not counts or counts != sorted(counts, reverse=True):
        raise ValueError(
            f"sizes is {counts}; pass one for each level, cheapest first, and none larger than "
            "the one before."
        )
    region, rng = _region(bounds, allowed), np.random.default_rng(seed)
    x = np.zeros((0, len(region.lower)))
    for count in sorted({*counts}):
        x = np.vstack([x, further_points(x, count - len(x), region, rng)])
    return [x[:count].copy() for count in counts]


def extend(
    x: ArrayLike, n: int, bounds: Any, *, allowed: Any = None, seed: int | np.random.Generator = 0
) -> np.ndarray:
    """A design with n more points, which fill the gaps that it leaves.

    Each input's range is cut into as many slices as there will be points, and the new points take
    empty slices, far from all others. Under limits, each new point is instead the allowed one that
    is farthest from those so far, which favours the region's edges.

    Args:
        x: (rows, d), the design so far. It may come from anywhere, and may lie outside the bounds.
        n: how many points to add.
        bounds: one (lower, upper) pair per input, in a list, or by name in a dict or DataFrame.
            Names are matched to the columns of `x`, and give the result its order.
        allowed: limits on the inputs, as `suggest` takes them. Every new point meets them.
        seed: fixes the new points.

    Returns:
        (rows + n, d): the rows of `x`, and then the new ones.

    Raises:
        ValueError: `x` does not have a column for each input, or the limits leave no room.
    """
    region, rng = _region(bounds, allowed), np.random.default_rng(seed)
    old = matrix("x", by_name(x, bounds_by_name(bounds)[1], "x"), len(region.lower))
    return np.vstack([old, further_points(old, integer("n", n, most=_MOST_POINTS), region, rng)])


def _region(bounds: Any, allowed: Any) -> Region:
    lower, upper = box(bounds)
    inputs = Inputs.real(len(lower))
    return Region.checked(np.c_[lower, upper], inputs).within(Limits.checked(allowed, inputs))


def _smallest_distance(points: np.ndarray) -> float:
    return float(KDTree(points).query(points, k=2)[0][:, 1].min())
