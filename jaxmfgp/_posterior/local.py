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

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance, signal_variance
from jaxmfgp._covariance.inherited import Augmented
from jaxmfgp._math import box_tree
from jaxmfgp._math.box_tree import BoxTree
from jaxmfgp._math.linalg import ROUNDOFF, solve_spd, with_diagonal
from jaxmfgp._math.types import Array, Values, Vector
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded


@jax.tree_util.register_static
@dataclass(frozen=True)
class Neighbours:
    """How many rows a point uses."""

    for_correlations: int

    @property
    def for_marginals(self) -> int:
        return 4 * self.for_correlations


class LocalRows(NamedTuple):
    """All of a level's rows, in the order of a tree over their inputs in length scales."""

    neighbours: Neighbours
    tree: BoxTree
    points: Augmented
    copies: Int[Array, " n"]  # as in `LevelData`, and -1 for the tree's fillers
    noise: Vector
    residual: Vector  # from the trend, and from rho times the mean below
    basis: Float[Array, "n p"]  # of the trend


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
    data: LocalRows,
    points: Augmented,
    left_out: Int[Array, " m"] | None = None,
) -> Kriged:
    """Each point from its nearest rows, but without any row `left_out` for it, or its copies."""
    data, floor = jax.tree.map(jnp.asarray, data), ROUNDOFF * signal_variance(params)

    def at(point: Augmented, place: Array, prior: Array, without: Array) -> Kriged:
        rows = box_tree.nearest(data.tree, place, data.neighbours.for_marginals)
        mask = 1.0 * ((data.copies[rows] >= 0) & (data.copies[rows] != without))
        point, near, noise = point.take(None), data.points.take(rows), data.noise[rows]
        matrix = with_diagonal(covariance.with_inherited(params, near, near), noise, mask)
        cross = covariance.with_inherited(params, near, point) * mask[:, None]

        def from_nearest(count: int) -> tuple[Array, Array]:
            solution = solve_spd(matrix[:count, :count], cross[:count], False)
            return solution.solved[:, 0], jnp.maximum(prior - solution.gram[0, 0], floor)

        count = data.neighbours.for_correlations
        (weights, variance), (fewer, wider) = from_nearest(len(rows)), from_nearest(count)
        of_error = jnp.sqrt(variance / wider) * jnp.append(1.0, -fewer)
        noise_weights = of_error[1:] * jnp.sqrt(noise[:count])
        errors = Errors(
            point.joined(near.take(slice(count))), of_error, rows[:count], noise_weights
        )
        residual, basis = weights @ data.residual[rows], weights @ data.basis[rows]
        return Kriged(residual, basis, variance, *_apart_from_below(covariance, params, errors))

    prior = covariance.variance(params, points.x)
    prior += 0.0 if points.rho is None else points.rho**2 * points.variance
    without = jnp.full(prior.shape, -1) if left_out is None else left_out
    by_point = points, covariance.scaled(params, points.x), prior, without
    return jax.lax.map(lambda arguments: at(*arguments), by_point)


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


def error_covariance(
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
