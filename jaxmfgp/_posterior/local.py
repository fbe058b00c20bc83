"""The posterior of a level that predicts each point from its nearest rows.

With weights w on those rows, the mean is w . z, and the error at a point is

    e = f(point) - w . (f(rows) + noise).

Errors are linear in the prior process and the noise, so the prior gives their covariance. That is
positive semi-definite whichever rows each point uses, and is the exact posterior's if they use all.
It costs the product of two points' rows. So only the correlations come from it, and from the
nearest quarter of the rows, while the means and the variances use all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxmfgp._covariance.covariance import Covariance, signal_variance
from jaxmfgp._math import box_tree
from jaxmfgp._math.box_tree import BoxTree
from jaxmfgp._math.linalg import ROUNDOFF, solve_spd, with_diagonal
from jaxmfgp._math.types import Array, Points, Values, Vector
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
    """All of a level's rows, in the order of a tree over their `scaled` inputs."""

    neighbours: Neighbours
    tree: BoxTree
    x: Points
    copies: Int[Array, " n"]  # as in `LevelData`, and -1 for the tree's fillers
    noise: Vector
    residual: Vector  # from the trend
    basis: Float[Array, "n p"]  # of the trend


class Errors(NamedTuple):
    """Each point's error, as a weighted sum of the prior process and of the rows' noise."""

    points: Float[Array, "m c+1 d"]  # the point itself, and then its rows
    weights: Float[Array, "m c+1"]
    rows: Int[Array, "m c"]
    noise_weights: Float[Array, "m c"]  # of each row's noise, in standard deviations


class Kriged(NamedTuple):
    residual: Float[Array, " m"]
    basis: Float[Array, "m p"]
    variance: Float[Array, " m"]
    errors: Errors


def scaled(covariance: Covariance, params: Values, x: Points) -> Points:
    """The inputs in length scales, in which the nearest rows are the most correlated ones."""
    return covariance.stationary.kernel_inputs(params, x) / params["length_scales"][None]


def scaled_rows(covariance: Covariance, params: Values, x: np.ndarray) -> np.ndarray:
    """`scaled`, for all of a level's rows."""
    return np.asarray(
        programs.run(scaled, covariance, params, padded(x, bucket(len(x)), repeat=True))
    )[: len(x)]


def kriged(
    covariance: Covariance,
    params: Values,
    data: LocalRows,
    x: Points,
    left_out: Int[Array, " m"] | None = None,
) -> Kriged:
    """Each point from its nearest rows, but without any row `left_out` for it, or its copies."""
    data, floor = jax.tree.map(jnp.asarray, data), ROUNDOFF * signal_variance(params)

    def at(point: Array, place: Array, prior: Array, without: Array) -> Kriged:
        rows = box_tree.nearest(data.tree, place, data.neighbours.for_marginals)
        mask = 1.0 * ((data.copies[rows] >= 0) & (data.copies[rows] != without))
        near, noise = data.x[rows], data.noise[rows]
        matrix = with_diagonal(covariance.between(params, near, near), noise, mask)
        cross = covariance.between(params, near, point[None]) * mask[:, None]

        def from_nearest(count: int) -> tuple[Array, Array]:
            solution = solve_spd(matrix[:count, :count], cross[:count], False)
            return solution.solved[:, 0], jnp.maximum(prior - solution.gram[0, 0], floor)

        count = data.neighbours.for_correlations
        (weights, variance), (fewer, wider) = from_nearest(len(rows)), from_nearest(count)
        of_error = jnp.sqrt(variance / wider) * jnp.append(1.0, -fewer)
        points = jnp.vstack([point[None], near[:count]])
        errors = Errors(points, of_error, rows[:count], of_error[1:] * jnp.sqrt(noise[:count]))
        return Kriged(weights @ data.residual[rows], weights @ data.basis[rows], variance, errors)

    without = jnp.full(len(x), -1) if left_out is None else left_out
    by_point = x, scaled(covariance, params, x), covariance.variance(params, x), without
    return jax.lax.map(lambda arguments: at(*arguments), by_point)


def error_covariance(
    covariance: Covariance, params: Values, left: Errors, right: Errors
) -> Float[Array, "a b"]:
    points = right.points.reshape(-1, right.points.shape[-1])

    @jax.checkpoint  # so that a gradient too holds one point's matrices at a time
    def with_all(one: Errors) -> Array:
        process = one.weights @ covariance.between(params, one.points, points)
        is_shared = one.rows[:, None, None] == right.rows[None]
        noise = (is_shared * one.noise_weights[:, None, None]).sum(0) * right.noise_weights
        return (process.reshape(right.weights.shape) * right.weights).sum(1) + noise.sum(1)

    return jax.lax.map(with_all, left)
