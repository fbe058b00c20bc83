"""Vecchia's (1988) likelihood: a product over rows, each given a few near ones among the earlier.

    p(z) = product over i of p(z_i | z_j, for the neighbours j < i of row i)

It is exact if every earlier row is a neighbour. `rows.earlier` holds each row's m neighbours in
turn, and `rows.mask` the number of the level's rows that each stands for. At an upper level,
`rows.below` holds the means and the variances of the level below.

The order is random. Its first rows then lie far apart and show the long range, and its last rows
show the finest detail (Guinness, 2018).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import Augmented
from jaxmfgp._data.level_data import LevelData, Rows
from jaxmfgp._estimation import densities
from jaxmfgp._estimation.objectives import Maximum, Profiled
from jaxmfgp._math.linalg import ROUNDOFF, at_once, solve_normal, solve_spd, with_diagonal
from jaxmfgp._math.types import Array, Moments, Scalar, Values, Vector
from jaxmfgp._runtime.padding import bucket, padded
from jaxmfgp._runtime.threads import check_not_stopped

BATCH_ROWS = 64  # their matrices stay in the processor's cache


def augmented(params: Values, rows: Rows) -> Augmented:
    if not rows.below:
        return Augmented(rows.x)
    return Augmented(rows.x, *rows.below[0], densities.rho(params, rows))


def outputs(params: Values, rows: Rows) -> Vector:
    """The rows' outputs, less what the mean of the level below explains."""
    return rows.z - densities.rho(params, rows) * rows.below[0].mean if rows.below else rows.z


def sums(
    covariance: Covariance, params: Values, rows: Rows, trend_coefs: Array
) -> tuple[Scalar, Float[Array, "p+1 p+1"]]:
    """The log-determinant of the covariance, and a Gram matrix under its inverse.

    That matrix is of the trend's white basis, and then of the residuals from `trend_coefs`.
    """
    earlier, n = rows.earlier, len(rows.z)
    assert earlier is not None

    def parts(of: Rows) -> tuple[Augmented, Array, Array]:
        residual = outputs(params, of) - of.trend.values @ trend_coefs
        columns = jnp.column_stack([of.trend.white, residual])
        return augmented(params, of), densities.nugget(covariance, params, of), columns

    @jax.checkpoint  # so that a gradient too holds one batch of matrices at a time
    def conditional(row: tuple) -> tuple[Array, Array]:
        (point, nugget, columns), (near_points, near_nugget, near_columns), mask = row
        points = near_points.joined(point.take(None))
        joint = covariance.smooth.with_inherited(params, points, points)
        matrix = with_diagonal(joint[:-1, :-1], near_nugget, mask)
        solution = solve_spd(matrix, joint[:-1, -1:] * mask[:, None], False)
        variance = joint[-1, -1] - solution.gram[0, 0]
        variance = jnp.maximum(variance, ROUNDOFF * joint[-1, -1]) + nugget
        return variance, columns - solution.solved[:, 0] @ near_columns

    near, masks = jax.tree.map(
        lambda leaf: leaf.reshape(n, -1, *leaf.shape[1:]), (parts(earlier), earlier.mask)
    )
    variances, errors = jax.lax.map(
        conditional, (parts(rows), near, masks), batch_size=math.gcd(n, at_once(BATCH_ROWS))
    )
    return rows.mask @ jnp.log(variances), errors.T @ (errors * (rows.mask / variances)[:, None])


def profile(
    covariance: Covariance, params: Values, rows: Rows, *, rescale: bool
) -> tuple[Scalar, Values]:
    """The likelihood with the trend maximised out and, with `rescale`, the variances' scale."""
    # Ordinary least squares first, or a large offset would cancel inside the Gram matrix.
    basis, whitener, z = rows.trend.white, rows.trend.whitener, outputs(params, rows)
    rough = whitener @ solve_normal(basis.T @ basis, basis.T @ z[:, None])[0][:, 0]
    log_det, gram = sums(covariance, params, rows, rough)
    shift = solve_normal(gram[:-1, :-1], gram[:-1, -1:])[0][:, 0]
    params = params | {"trend_coefs": rough + whitener @ shift}
    quadratic = gram[-1, -1] - gram[-1, :-1] @ shift
    return densities.at_best_scale(log_det, quadratic, covariance, params, rows, rescale=rescale)


@dataclass(frozen=True)
class ByNeighbours(Profiled):
    """The profile likelihood, with each row given only its neighbours among the earlier ones."""

    def log_likelihood(self, params: list[Values], rows: Sequence[Rows]) -> Maximum:
        value, level = profile(self.covariance, params[0], rows[0], rescale=self.rescale)
        return value, [level]


def totals(covariance: Covariance, params: Values, rows: Rows) -> tuple[Array, ...]:
    """`sums` at the given trend, with any replicates, and the number of observations."""
    log_det, gram = sums(covariance, params, rows, params["trend_coefs"])
    more_log_det, scatter, repeats = densities.within_replicates(covariance, params, rows)
    gram = jnp.asarray(gram).at[-1, -1].add(scatter)
    return log_det + more_log_det, gram, rows.mask.sum() + repeats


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
