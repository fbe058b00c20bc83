"""Build the lowest level's posterior from inducing points: Titsias's (2009) variational posterior.

The data enters through sums over rows, so it streams in chunks of any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxmfgp._covariance.covariance import Covariance, signal_variance
from jaxmfgp._data.rows import Bases, Rows
from jaxmfgp._estimation import densities
from jaxmfgp._math.linalg import JITTER, inverse_factor, regularised, with_diagonal
from jaxmfgp._math.types import Array, Points, Scalar, Square, Values, Vector
from jaxmfgp._posterior.chain import LevelPosterior


class Sums(NamedTuple):
    """Sums over rows, each row weighted by its noise precision."""

    gram: Float[Array, "n+p+1 n+p+1"]  # of the whitened kernel, white trend and residual
    log_noise: Scalar
    unexplained: Scalar  # the prior variance that the inducing points miss, and replicates' scatter
    n_rows: Scalar


def whitener_of(covariance: Covariance, params: Values, points: Points, mask: Vector) -> Square:
    matrix = covariance.smooth.between(params, points, points)
    jitter = JITTER * signal_variance(params)
    return inverse_factor(with_diagonal(matrix, jitter, mask)) * mask[:, None]


def add_rows(
    sums: Sums, covariance: Covariance, params: Values, points: Points, whitener: Square, rows: Rows
) -> Sums:
    noise = densities.nugget(covariance, params, rows)
    white = covariance.smooth.between(params, rows.x, points) @ whitener.T
    residual = rows.z - rows.trend.values @ params["trend_coefs"]
    columns = jnp.column_stack([white, rows.trend.white, residual])
    columns *= (rows.mask / jnp.sqrt(noise))[:, None]
    prior = covariance.smooth.variance(params, rows.x)
    unexplained = jnp.maximum(prior - (white**2).sum(1), 0.0) / noise
    log_noise, scatter, repeats = densities.within_replicates(covariance, params, rows)
    new = Sums(
        columns.T @ columns,
        rows.mask @ jnp.log(noise) + log_noise,
        rows.mask @ unexplained + scatter,
        rows.mask.sum() + repeats,
    )
    return jax.tree.map(jnp.add, sums, new)


def condition(
    sums: Sums,
    covariance: Covariance,
    params: Values,
    points: Points,
    whitener: Square,
    bases: Bases,
    trend_whitener: Float[Array, "p p"],
    integrate_trend: Bool[Array, ""],
) -> tuple[LevelPosterior, Scalar]:
    """The posterior, and the collapsed lower bound on the log-likelihood."""
    m = len(points)
    is_point = jnp.arange(len(sums.gram) - 1) < m
    root = inverse_factor(regularised(sums.gram[:-1, :-1] + jnp.diag(is_point.astype(float))))
    log_det = sums.log_noise - 2 * jnp.log(jnp.diagonal(root)[:m]).sum()
    root *= (is_point | integrate_trend)[:, None]
    white = root @ sums.gram[:-1, -1]
    correction = jnp.hstack([root[:, :m] @ whitener, root[:, m:] @ trend_whitener.T])
    weights, shift = jnp.split(white @ correction, [m])
    params = params | {"trend_coefs": params["trend_coefs"] + shift}
    quadratic = sums.gram[-1, -1] - white @ white + sums.unexplained
    draws = jax.tree.map(lambda leaf: leaf[None], params)
    posterior = LevelPosterior(
        covariance,
        bases,
        draws,
        points,
        (),
        weights[None],
        whitener[None],
        correction[None],
    )
    return posterior, densities.log_density(log_det, quadratic, sums.n_rows)
