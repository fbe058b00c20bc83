"""What a new point adds to the volume that a front dominates. Less is better in each objective."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx


def non_dominated(values: np.ndarray) -> np.ndarray:
    """The rows of (n, m) that no other equals or beats in all objectives, by the first objective.

    Of equal rows, one is kept.
    """
    left, front = np.lexsort(values.T[::-1]), []
    while len(left):
        front.append(left[0])
        left = left[(values[left] < values[left[0]]).any(1)]
    return np.array(front, int)


class Boxes(NamedTuple):
    """Boxes that do not overlap, and together hold all values that would add to a hypervolume.

    Attributes:
        edges: (k, m), in each objective the coordinates that a box may have; the first is -inf.
        lower: (boxes, m), each box's lower corner, as rows of `edges`.
        upper: likewise.
    """

    edges: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def beyond(cls, values: np.ndarray, reference: np.ndarray) -> "Boxes":
        """Those below the reference point that none of these values (n, m) dominates.

        Each point of the front in turn cuts what it dominates out of the boxes so far.
        """
        values = values[(values < reference).all(1)]
        front, count = values[non_dominated(values)], len(reference)
        edges = np.vstack([np.full(count, -np.inf), np.sort(front, axis=0), reference])
        lower, upper = np.zeros((1, count), int), np.full((1, count), len(front) + 1)
        for point in 1 + np.argsort(np.argsort(front, axis=0, kind="stable"), axis=0):
            is_cut = (upper > point).all(1)
            low, up = lower[is_cut], upper[is_cut]
            pieces = [(lower[~is_cut], upper[~is_cut])]
            for j in range(count):
                has_piece, is_along = low[:, j] < point[j], np.arange(count) == j
                pieces.append((low[has_piece], np.where(is_along, point, up[has_piece])))
                low[has_piece, j] = point[j]
            lower, upper = map(np.vstack, zip(*pieces, strict=True))
        return cls(edges, lower, upper)

    def log_expected_gain(self, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The log expected hypervolume improvement of n points with independent normal values.

        A value y adds the part of each box that it dominates. Along one objective, that part has
        the length (upper - y)+ - (lower - y)+, so its mean is a difference of two expected
        improvements (Emmerich, Giannakoglou and Naujoks, 2006). `means` and `sds` are (n, m).
        """
        total = np.zeros((len(self.lower), len(means)))
        for edges, lower, upper, mean, sd in zip(*(a.T for a in (*self, means, sds)), strict=True):
            at_edges = np.log(sd) + _log_unit_improvement((edges[1:, None] - mean) / sd)
            at_edges = np.vstack([np.full(len(mean), -np.inf), at_edges])
            sides, of_box = np.unique(lower * len(edges) + upper, return_inverse=True)
            below, above = np.divmod(sides, len(edges))
            ratios = np.minimum(at_edges[below] - at_edges[above], -1e-300)  # ties leave no width
            total += (at_edges[above] + np.log(-np.expm1(ratios)))[of_box]
        largest = total.max(0)  # SciPy's logsumexp takes longer than all of the above
        return largest + np.log(np.exp(total - largest).sum(0))


def _log_unit_improvement(score: np.ndarray) -> np.ndarray:
    """log E[max(score - Z, 0)] for a standard normal Z, from that at minus its size."""
    size = np.abs(score)
    near = np.minimum(size, 1e3)
    factor = np.where(
        size < 1e3, 1 - near * np.sqrt(np.pi / 2) * erfcx(near / np.sqrt(2)), 1 / (size**2 + 3)
    )
    tail = np.log(factor) - (size**2 + np.log(2 * np.pi)) / 2
    return np.where(score > 0, np.log(size + np.exp(tail) + 1e-300), tail)
