"""Build the chain's next layer by exact conditioning."""

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.rows import Bases, Design, Rows
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._math.linalg import inverse_factor, regularised
from jaxmfgp._math.types import Array, Square, Values, Vector
from jaxmfgp._posterior.chain import LevelPosterior


def condition(
    covariance: Covariance,
    bases: Bases,
    draws: Values,
    rows: Rows,
    integrate_trend: Bool[Array, ""],
) -> tuple[LevelPosterior, Float[Array, " s"]]:
    """The layer, still without its support's terms, and each draw's log-likelihood.

    With `integrate_trend` the draws' trend gives way to its generalised least-squares estimate,
    and the layer carries that estimate's uncertainty.
    """

    def one(params: Values) -> tuple[Array, ...]:
        outputs, matrix = densities.marginal(covariance, params, rows)
        whitener, log_det = _whitener_and_log_det(matrix, rows.mask)
        correction = _trend_correction(whitener, rows.trend) * integrate_trend
        coefs = _estimated_trend(correction, rows.trend, outputs, params["trend_coefs"])
        white = whitener @ (outputs - rows.trend.values @ coefs)
        value = densities.level_density(log_det, white @ white, covariance, params, rows)
        return coefs, value, densities.rho(params, rows), white @ whitener, whitener, correction

    # `lax.map`, since `vmap` would batch LAPACK calls.
    coefs, values, rho, weights, whitener, correction = jax.lax.map(one, draws)
    draws = draws | {"trend_coefs": coefs}
    return LevelPosterior(
        covariance, bases, draws, rows.x, rho, weights, whitener, correction
    ), values


def _whitener_and_log_det(covariance: Square, mask: Vector) -> tuple[Square, Array]:
    whitener = inverse_factor(covariance)
    return whitener * mask[:, None], -2 * jnp.log(jnp.diagonal(whitener)).sum()


def _trend_correction(whitener: Square, trend: Design) -> Float[Array, "p n+p"]:
    """The root of universal kriging's extra variance, as a map of (k, f)."""
    basis = whitener @ trend.white
    root = inverse_factor(regularised(basis.T @ basis))
    return root @ jnp.hstack([-basis.T @ whitener, trend.whitener.T])


def _estimated_trend(
    correction: Float[Array, "p n+p"], trend: Design, outputs: Vector, coefs: Float[Array, " p"]
) -> Float[Array, " p"]:
    """Generalised least squares, whose matrix the correction holds. Zeros leave `coefs` alone."""
    n = len(outputs)
    estimator = -correction[:, n:].T @ correction[:, :n]
    for _ in range(2):  # the second pass mends a large offset
        coefs = coefs + estimator @ (outputs - trend.values @ coefs)
    return coefs
