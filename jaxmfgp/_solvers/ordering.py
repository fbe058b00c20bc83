"""Put a level's rows in the order of Vecchia's likelihood, and find each one's earlier neighbours.

The order is random. Its first rows then lie far apart and show the long range, and its last rows
show the finest detail (Guinness, 2018).
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import Rows
from jaxmfgp._math.types import Moments
from jaxmfgp._runtime.padding import bucket, padded
from jaxmfgp._runtime.threads import check_not_stopped


class Ordering:
    """`scaled` holds the level's inputs in length scales, and `count` is each row's neighbours.

    `below` holds the means and the variances of any level below at the rows.
    """

    def __init__(
        self, level: LevelData, below: tuple[Moments, ...], scaled: np.ndarray, count: int
    ) -> None:
        self.level, self.below, self.count = level, below, min(count, max(len(level) - 1, 1))
        self._order = np.random.default_rng(0).permutation(len(level))
        self._points = scaled[self._order]

    def sample(self, size: int, *, by_doublings: bool = False) -> Rows:
        """So many rows, weighted to stand for all. The few early ones are taken more densely.

        With `by_doublings`, each doubling of the order gets the same total weight instead.
        """
        n = len(self.level)
        size = min(size, n)
        edges = np.arange(size + 1) + (n - size) * np.arange(size + 1) ** 2 // size**2
        rows = self._rows(edges[:-1], bucket(size))
        weights = np.diff(edges) / (edges[:-1] + self.count if by_doublings else n / size)
        return rows._replace(mask=padded(weights, bucket(size)))

    def chunk(self, start: int, size: int) -> Rows:
        """So many rows in their order, from this place on."""
        n = len(self.level)
        return self._rows(np.arange(start, min(start + size, n)), min(size, bucket(n)))

    def _rows(self, places: np.ndarray, size: int) -> Rows:
        """The rows at these places in the order, each with its neighbours."""
        neighbours = np.full((size, self.count), -1)
        of_tree = np.searchsorted([tree.n for tree in self._trees], places, side="right")
        for k in np.unique(of_tree):
            mine = np.flatnonzero(of_tree == k)
            found = self._earlier(self._trees[k], places[mine])
            neighbours[mine, : found.shape[1]] = found
        earlier = self.level.rows(self.below, self._order[neighbours.ravel()], neighbours.size)
        earlier = earlier._replace(mask=1.0 * (neighbours.ravel() >= 0))
        return self.level.rows(self.below, self._order[places], size)._replace(earlier=earlier)

    def _earlier(self, tree: KDTree, places: np.ndarray) -> np.ndarray:
        """Each place's nearest earlier ones in a tree, and -1 for any that it lacks."""
        count = min(3 * self.count, tree.n)
        found = tree.query(self._points[places], count)[1].reshape(len(places), count)
        first = np.argsort(found >= places[:, None], axis=1, kind="stable")[:, : self.count]
        found = np.take_along_axis(found, first, 1)
        return np.where(found < places[:, None], found, -1)

    @cached_property
    def _trees(self) -> list[KDTree]:
        """Over ever more of the first rows, so that half of a row's tree is earlier than it."""
        trees, n = list[KDTree](), len(self._points)
        while not trees or 2 * n >= 3 * self.count:
            check_not_stopped()
            trees.append(KDTree(self._points[:n], balanced_tree=False))
            n = (n + 1) // 2
        return trees[::-1]
