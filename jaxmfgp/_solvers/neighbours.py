"""The posterior of a level that predicts each point from its nearest rows.

With weights w on those rows, the mean is w . z, and the error at a point is

    e = f(point) - w . (f(rows) + noise).

Errors are linear in the prior process and the noise, so the prior gives their covariance. That is
positive semi-definite whichever rows each point uses, and is the exact posterior's if they use all.
It costs the product of two points' rows. So only the correlations come from it, and from the
nearest quarter of the rows, while the means and the variances use all.

At an upper level, f includes rho times the error of the level below, as `_covariance/inherited.py`
models it. The part of e that follows that error at the point itself is split off. It passes up the
chain with its true covariance, which is how a further run below is seen to help this level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.inherited import Augmented, ErrorFeatures
from jaxmfgp._covariance.term import LevelBelow
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.linalg import ROUNDOFF, map_batched, solve_spd, with_diagonal
from jaxmfgp._math.types import Array, Points, Values, Vector, first_draw
from jaxmfgp._posterior import pathwise
from jaxmfgp._posterior.cokriging import (
    Chain,
    Conditioned,
    Correction,
    Evaluation,
    LevelPosterior,
    Query,
    Workload,
)
from jaxmfgp._posterior.pathwise import Paths, Samples
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded

_LEAF_POINTS = 16  # at most
_SPLITS_A_STEP = 3  # so a box has 8 boxes within it
_CANDIDATES = 4  # for each point that is wanted
_ROWS_PER_CELL = 4  # on average, at least
_CLEAR_GAIN = 0.5  # in the variance
_FINER = 0.5**0.5  # each grid than the one before
_MOST_AVERAGED = 200_000  # a sample of so many rows shows all clusters
_APART = 1e9  # length scales, between the grids of `CellMeans`


class BoxTree(NamedTuple):
    """A balanced k-d tree that can be searched inside JAX's transformations, as SciPy's cannot.

    A search keeps a fixed number of the nearest boxes at each depth. With few inputs those hold all
    the nearest points, and with many they hold most of them.
    """

    points: Points  # leaf by leaf; infinite where they only fill a leaf up
    boxes: tuple[Float[Array, "boxes 2 d"], ...]  # lower and upper corners, from the top down


def build_tree(points: np.ndarray) -> tuple[BoxTree, np.ndarray]:
    """The tree, and the position in `points` of each of its own. Fillers have n or more."""
    n, d = points.shape
    depth = ((n - 1) // _LEAF_POINTS).bit_length()
    order = np.arange(n + -n % 2**depth)
    for splits in range(depth):
        columns = points.T[:, order % n].reshape(d, 2**splits, -1)
        widest = columns[np.ptp(columns, axis=2).argmax(0), np.arange(2**splits)]
        halves = np.argpartition(widest, widest.shape[1] // 2, axis=1)
        order = np.take_along_axis(order.reshape(halves.shape), halves, 1).ravel()
    ordered = points[order % n]
    by_depth = (ordered.reshape(2**k, -1, d) for k in range(depth, -1, -_SPLITS_A_STEP))
    boxes = [np.stack([part.min(1), part.max(1)], 1) for part in by_depth]
    return BoxTree(np.where(order[:, None] < n, ordered, np.inf), tuple(boxes[::-1])), order


def nearest_in(tree: BoxTree, point: Float[Array, " d"], count: int) -> Int[Array, " count"]:
    """The positions in the tree of the nearest points, nearest first. Fillers come last."""
    sizes = [*map(len, tree.boxes), len(tree.points)]
    kept = max(-(-_CANDIDATES * count * sizes[-2] // sizes[-1]), 8)
    candidates, point = jnp.arange(sizes[0]), jax.lax.stop_gradient(point)[None]
    for boxes, size_below in zip(tree.boxes, sizes[1:], strict=True):
        if len(candidates) > kept:
            lower, upper = jnp.asarray(boxes)[candidates].swapaxes(0, 1)
            candidates = candidates[_shortest(point - jnp.clip(point, lower, upper), kept)]
        within = size_below // len(boxes)
        candidates = (candidates[:, None] * within + jnp.arange(within)[None]).ravel()
    gaps = jnp.asarray(tree.points)[candidates] - point
    return candidates[_shortest(gaps, min(count, len(candidates)))]


def _shortest(gaps: Points, count: int) -> Int[Array, " count"]:
    # XLA has a fast selection only for float32, which is enough to rank distances.
    return jax.lax.top_k(-jnp.sqrt((gaps**2).sum(1)).astype(jnp.float32), count)[1]


class Observed(NamedTuple):
    """What kriging needs of some rows, or of the means of some cells."""

    points: Augmented
    noise: Vector
    residual: Vector
    basis: Float[Array, "n p"]


class CellMeans(NamedTuple):
    """The rows again, averaged within each cell of ever finer grids.

    Seen from afar, the rows of a tight cluster say nearly the same, and yet would take up all of a
    point's neighbours. So a point is also predicted from the coarsest grid whose cells are narrower
    than its distance from the nearest row. Among evenly spread rows, no grid is that fine.

    Attributes:
        tree: over all grids' cells, with a further coordinate that sets the grids far apart.
        widths: of each grid's cells, the coarsest first.
    """

    tree: BoxTree
    means: Observed
    widths: Vector

    @classmethod
    def of(cls, places: Points, observed: Observed, count: int) -> "CellMeans | None":
        """Of the rows of a tree. None if no grid has `count` cells, and yet far fewer than rows."""
        rng, grids = np.random.default_rng(0), dict[float, tuple[np.ndarray, Observed]]()
        rows = rng.permutation(np.flatnonzero(np.isfinite(places[:, 0])))[:_MOST_AVERAGED]
        places, observed = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], (places, observed))
        offsets, hashes = places - places.min(0), rng.random(places.shape[1])
        for width in offsets.max() * _FINER ** np.arange(1, 60) if offsets.any() else ():
            found = np.unique_all(np.floor(offsets / width) @ hashes)
            if _ROWS_PER_CELL * len(sizes := found.counts) > len(rows):
                break
            if len(sizes) >= count:
                cells = found.inverse_indices
                mean = csr_array((1 / sizes[cells], (cells, np.arange(len(rows))))).dot
                centres, means = jax.tree.map(mean, (places, observed))
                apart = np.full(len(sizes), _APART * len(grids))
                grids[width] = np.c_[centres, apart], means._replace(noise=means.noise / sizes)
        if not grids:
            return None
        centres, means = jax.tree.map(lambda *each: np.concatenate(each), *grids.values())
        tree, order = build_tree(centres)
        means = jax.tree.map(lambda leaf: leaf[order % len(centres)], means)
        return cls(tree, means, np.array([*grids]))

    def nearest(self, place: Array, grid: Array, count: int) -> tuple[Array, Observed]:
        """The cells' numbers, negative so that no row shares them, and their means."""
        cells = nearest_in(self.tree, jnp.append(place, _APART * grid), count)
        return -1 - cells, jax.tree.map(lambda leaf: leaf[cells], self.means)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Neighbours:
    """How many rows a point uses."""

    for_correlations: int

    @property
    def for_marginals(self) -> int:
        return 4 * self.for_correlations


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NearestRows(Conditioned):
    """All of a level's rows, in the order of a tree over their inputs in length scales.

    An evaluation holds the trend's basis less its kriging, (p, m), and the points' `Errors`. Points
    of lower levels are left as they are.
    """

    neighbours: Neighbours
    tree: BoxTree
    points: Augmented
    copies: Int[Array, " n"]  # as in `LevelData`, and -1 for the tree's fillers
    noise: Vector
    residual: Vector  # from the trend, and from rho times the mean below
    basis: Float[Array, "n p"]  # of the trend
    trend_root: Float[Array, "p p"]  # R, where R' R is the covariance of the trend's coefficients
    cells: CellMeans | None = None

    @property
    def observed(self) -> Observed:
        return Observed(self.points, self.noise, self.residual, self.basis)

    @property
    def workload(self) -> Workload:
        rows = self.neighbours.for_marginals
        return Workload(rows, rows**2, is_serial=True)

    def at(self, level: LevelPosterior, query: Query) -> Correction:
        """The level has one parent at most."""
        (x, belongs, rho, basis, below, *_), params = query, level.only_draw
        points = Augmented(x, *below[0][:2], rho[0][0]) if below else Augmented(x)
        found = kriged(level.covariance, params, self, points)
        basis -= found.basis.T * belongs[None]
        variance = found.variance - sum(found.carried**2 * parent.variance for parent in below)
        variance = variance * belongs + ((self.trend_root @ basis) ** 2).sum(0)
        carried = tuple(jnp.where(belongs > 0, found.carried, 1.0)[None] for _ in below)
        mean = found.residual * belongs
        return Correction(mean[None], variance[None], carried, (basis, found.errors))

    def solved(self, own: tuple[Array, "Errors"]) -> tuple[Array, "Errors"]:
        return self.trend_root.T @ (self.trend_root @ own[0]), own[1]

    def covariance(
        self, level: LevelPosterior, a: Evaluation, b: Evaluation, below: LevelBelow | None
    ) -> Float[Array, "a b"]:
        of_errors = _error_covariance(level.covariance, level.only_draw, a.own[1], b.own[1])
        return of_errors * a.belongs[:, None] * b.belongs[None, :] + a.own[0].T @ b.own[0]

    def with_known_trend(self, n_coefs: int) -> "NearestRows":
        return replace(self, trend_root=np.zeros((n_coefs, n_coefs)))

    def path_weights(
        self, levels: Chain, paths: Sequence[Paths], data: LevelData, rng: np.random.Generator
    ) -> "Randomness":
        level, own, inherited = levels[-1], paths[-1], None
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        if (error := level.covariance.inherited) is not None:
            shape = own.features[0].weights.shape[1:]
            variances, width = np.asarray(self.points.variance), self.tree.points.shape[1]
            arguments = first_draw(level.draws), variances, width, shape, rng
            inherited = pathwise.by_group([error.draw_features(*arguments) for _ in own.draws])
        normals = rng.normal(size=(*own.partners.shape, len(self.trend_root)))
        return Randomness(normals @ np.asarray(self.trend_root), key, inherited)

    def path_deviations(
        self, level: LevelPosterior, paths: Paths, at: Evaluation, lower: Sequence[Samples]
    ) -> Float[Array, "g r m"]:
        (basis, errors), parents = at.own, pathwise.as_parents(level, lower)
        carried = pathwise.carried_up(paths, at.rho, parents)
        return carried + _sampled_errors(level, paths, errors) + paths.weights.trend @ basis


class Randomness(NamedTuple):
    """What is random in function samples, beside the prior's features."""

    trend: Float[Array, "g r p"]  # the errors of its coefficients
    noise_key: Int[Array, " 2"]  # for the rows' noise
    inherited: ErrorFeatures | None  # with a leading axis of g


class Errors(NamedTuple):
    """Each point's error, as a weighted sum of the prior process and of the rows' noise."""

    points: Augmented  # (m, c + 1): the point itself, and then its rows
    weights: Float[Array, "m c+1"]
    rows: Int[Array, "m c"]
    noise_weights: Float[Array, "m c"]  # of each row's noise, in standard deviations


class Kriged(NamedTuple):
    residual: Float[Array, " m"]
    basis: Float[Array, "m p"]
    variance: Float[Array, " m"]
    errors: Errors  # without the part that is carried
    carried: Float[Array, " m"]  # the multiple of the level below's error that is left in each


def scaled_rows(covariance: Covariance, params: Values, x: np.ndarray) -> np.ndarray:
    """All of a level's rows, in length scales."""
    points = padded(x, bucket(len(x)), repeat=True)
    return np.asarray(programs.run(Covariance.scaled, covariance, params, points))[: len(x)]


def kriged(
    covariance: Covariance,
    params: Values,
    data: NearestRows,
    points: Augmented,
    left_out: Int[Array, " m"] | None = None,
) -> Kriged:
    """Each point from its nearest rows, but without any row `left_out` for it, or its copies."""
    data, floor = jax.tree.map(jnp.asarray, data), ROUNDOFF * covariance.signal_variance(params)

    def at(point: Augmented, place: Array, prior: Array, without: Array) -> Kriged:
        rows = nearest_in(data.tree, place, data.neighbours.for_marginals)
        mask = 1.0 * ((data.copies[rows] >= 0) & (data.copies[rows] != without))
        observed = jax.tree.map(lambda leaf: leaf[rows], data.observed)
        plain = given(point, prior, mask, rows, observed)
        if (cells := data.cells) is None:
            return plain
        gap = jax.lax.stop_gradient(data.tree.points[rows[0]] - place)
        grid = jnp.sum(cells.widths > jnp.linalg.norm(gap))

        def from_afar() -> Kriged:
            # A cell's mean only stands in for the value at its centre, so it must gain clearly.
            other = given(point, prior, mask, *cells.nearest(place, grid, len(rows)))
            is_better = other.variance < _CLEAR_GAIN * plain.variance
            return jax.tree.map(partial(jnp.where, is_better), other, plain)

        return jax.lax.cond(grid < len(cells.widths), from_afar, lambda: plain)

    def given(
        point: Augmented, prior: Array, mask: Array, rows: Array, observed: Observed
    ) -> Kriged:
        point, near, noise = point.take(None), observed.points, observed.noise
        matrix = with_diagonal(covariance.with_inherited(params, near, near), noise, mask)
        cross = covariance.with_inherited(params, near, point) * mask[:, None]

        def from_nearest(count: int) -> tuple[Array, Array]:
            solution = solve_spd(matrix[:count, :count], cross[:count], False)
            return solution.solved[:, 0], jnp.maximum(prior - solution.gram[0, 0], floor)

        count = data.neighbours.for_correlations
        (weights, variance), (fewer, wider) = from_nearest(len(rows)), from_nearest(count)
        of_error = jnp.sqrt(variance / wider) * jnp.append(1.0, -fewer)
        noise_weights = of_error[1:] * jnp.sqrt(noise[:count])
        points = point.joined(near.take(slice(count)))
        errors = Errors(points, of_error, rows[:count], noise_weights)
        residual, basis = weights @ observed.residual, weights @ observed.basis
        return Kriged(residual, basis, variance, *_apart_from_below(covariance, params, errors))

    prior = covariance.variance(params, points.x)
    prior += 0.0 if points.rho is None else points.rho**2 * points.variance
    without = jnp.full(prior.shape, -1) if left_out is None else left_out
    by_point = points, covariance.scaled(params, points.x), prior, without
    return map_batched(lambda arguments: at(*arguments), by_point)


def _apart_from_below(
    covariance: Covariance, params: Values, error: Errors
) -> tuple[Errors, Array]:
    """Split one point's error into a remainder and a multiple of the level below's error there."""
    if covariance.inherited is None:
        return error, jnp.zeros(())
    points, places = error.points, covariance.scaled(params, error.points.x)
    variances = points.variance, points.variance[:1]
    follows = covariance.inherited.coefficients(params, places, places[:1], variances)[:, 0]
    carried = (error.weights * points.rho) @ follows
    rho = points.rho.at[0].add(-carried / error.weights[0])
    return error._replace(points=points._replace(rho=rho)), carried


def _error_covariance(
    covariance: Covariance, params: Values, left: Errors, right: Errors
) -> Float[Array, "a b"]:
    points = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), right.points)

    @jax.checkpoint  # so that a gradient too holds one point's matrices at a time
    def with_all(one: Errors) -> Array:
        process = one.weights @ covariance.with_inherited(params, one.points, points)
        is_shared = one.rows[:, None, None] == right.rows[None]
        noise = (is_shared * one.noise_weights[:, None, None]).sum(0) * right.noise_weights
        return (process.reshape(right.weights.shape) * right.weights).sum(1) + noise.sum(1)

    return jax.lax.map(with_all, left)


def _sampled_errors(level: LevelPosterior, paths: Paths, errors: Errors) -> Float[Array, "g r m"]:
    """Samples of the errors that `Errors` describes."""
    key = jax.random.wrap_key_data(jnp.asarray(paths.weights.noise_key), impl="threefry2x32")

    def noise_at(row: Array) -> Array:  # from the row's number, so that it never changes
        return jax.random.normal(jax.random.fold_in(key, row), paths.partners.shape)

    def of_one_term(sum: Array, term: tuple) -> tuple[Array, None]:
        points, weights, rows, noise_weights = term
        process = _with_inherited(level, paths, points)
        noise = jax.vmap(noise_at, out_axes=2)(rows)
        return sum + process * weights[None, None] + noise * noise_weights[None, None], None

    # The point itself comes first, and has no noise.
    of_rows = (jnp.pad(part, ((0, 0), (1, 0))) for part in (errors.rows, errors.noise_weights))
    terms = jax.tree.map(
        lambda part: part.swapaxes(0, 1), (errors.points, errors.weights, *of_rows)
    )
    zero: Array = jnp.zeros((*paths.partners.shape, errors.rows.shape[0]))
    return jax.lax.scan(of_one_term, zero, terms)[0]


def _with_inherited(
    level: LevelPosterior, paths: Paths, points: Augmented
) -> Float[Array, "g r m"]:
    """Samples of the process whose covariance is `Covariance.with_inherited`."""
    if (inherited := level.covariance.inherited) is None:
        nothing_below = jnp.zeros((len(paths.draws), points.x.shape[0]))
        return pathwise.own_process(level, paths, points.x, nothing_below)
    places = level.covariance.scaled(level.only_draw, points.x)
    errors = jax.lax.map(
        lambda f: inherited.samples(f, places, points.variance), paths.weights.inherited
    )
    own = pathwise.own_process(level, paths, points.x, points.mean[None] + errors[:, 0])
    return points.rho[None, None] * errors + own
