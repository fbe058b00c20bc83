"""Add points to a design so that together they fill a region."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxmfgp._regions.region import Region

_PARTNERS = 16  # with which a crowded point tries a swap
_MOST_DISTANCES = 4e7  # that the swaps may compute, which holds a large design to about a second
_POOL_PER_POINT, _SMALLEST_POOL, _LARGEST_POOL = 32, 2**12, 2**15


def further_points(x: np.ndarray, n: int, region: Region, rng: np.random.Generator) -> np.ndarray:
    """n new points (n, d) that keep away from each other, and from the design `x`."""
    span = region.upper - region.lower
    unit = np.where(span > 0, span, np.inf)
    old = (x - region.lower) / unit
    if region.limits is None:
        return (
            region.lower + _spread_by_swaps(old, _in_free_slices(old, n, rng), span > 0, rng) * span
        )
    size = max(np.clip(_POOL_PER_POINT * n, _SMALLEST_POOL, _LARGEST_POOL), 2 * n)
    pool = np.unique(region.sample(1 << int(size - 1).bit_length(), rng), axis=0)
    if len(pool) < n:
        raise ValueError(
            f"Only {len(pool)} allowed point(s) were found, and {n} are wanted; narrow the bounds "
            "to the allowed region, or ask for fewer points."
        )
    pool = rng.permutation(pool)
    return pool[farthest_first((pool - region.lower) / unit, n, old)]


def farthest_first(pool: np.ndarray, n: int, taken: np.ndarray) -> list[int]:
    """n rows of the pool, each the farthest from the points `taken` and from those before it."""
    distances, chosen = np.full(len(pool), np.inf), []
    for point in taken:
        distances = np.minimum(distances, cdist(pool, point[None])[:, 0])
    for _ in range(n):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(pool, pool[chosen[-1:]])[:, 0])
        distances[chosen[-1]] = -1.0
    return chosen


def _in_free_slices(old: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each input is cut into as many slices as there will be points, and empty ones get one each.

    The result is a Latin hypercube unless two old points share a slice.
    """
    total, columns = len(old) + n, []
    for values in old.T:
        free = np.setdiff1d(np.arange(total), np.floor(values * total * (1 - 1e-15)))
        columns.append((rng.choice(free, n, replace=False) + rng.random(n)) / total)
    return np.column_stack(columns)


def _spread_by_swaps(
    old: np.ndarray, new: np.ndarray, varies: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Swap one input's value between two new points, wherever that makes the design less crowded.

    Crowding is the sum over all pairs of a negative power of their distance, as in Morris and
    Mitchell (1995). A swap keeps every input's values, and so the slices.
    """
    points, columns = np.vstack([old, new])[:, varies], np.flatnonzero(varies)
    total, width = points.shape
    rounds = min(20 * new.size, int(_MOST_DISTANCES / (_PARTNERS * total)), 5000)
    for _ in range(rounds if len(new) > 1 and width > 1 else 0):
        rows, column = rng.integers(len(old), total, _PARTNERS), rng.integers(width)
        squares = cdist(points[rows], points, "sqeuclidean")
        squares[np.arange(len(rows)), rows] = np.inf
        worst = _crowding(squares).argmax()
        along = (points[rows, column, None] - points[:, column]) ** 2
        changes = along - along[worst]  # in the worst point's squared distances, for each partner
        changes[:, rows[worst]] = changes[np.arange(len(rows)), rows] = 0.0  # theirs stays
        gains = _crowding(squares[worst]) - _crowding(squares[worst] + changes)
        gains += _crowding(squares) - _crowding(squares - changes)
        if gains.max() > 0:
            pair = rows[[worst, gains.argmax()]]
            points[pair, column] = points[pair[::-1], column]
    new = new.copy()
    new[:, columns] = points[len(old) :]
    return new


def _crowding(squares: np.ndarray) -> np.ndarray:
    """The sum of the distances to the power -8, from their squares."""
    return np.square(np.square(1 / (np.abs(squares) + 1e-12))).sum(-1)
