"""Build the chain's next layer by exact conditioning."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxmfgp._likelihoods import level as densities
from jaxmfgp._math.linalg import inverse_factor, regularised
from jaxmfgp._math.types import Array, Design, Form, Moments, Points, Rows, Square, Values, Vector
from jaxmfgp._posterior import chain
from jaxmfgp._posterior.chain import Layer, Terms


def moments(layers: Sequence[Layer], x: Points) -> tuple[Moments, tuple[Terms, ...]]:
    """The chain's mean and covariance at the next level's inputs, and their solved terms."""
    mean, _, terms, _ = chain.predict(layers, x)
    solved = chain.solved(layers, terms)
    covariance = chain.covariance(layers, solved, terms)
    prior = jnp.zeros(len(x))
    for layer, own in zip(layers, terms, strict=True):
        prior = (own.rho**2).mean(0) * prior + layer.draws["variance"].mean()
    covariance = (covariance + covariance.T) / 2 + jnp.diag(densities.ROUNDOFF * prior)
    return Moments(mean, covariance), solved


def condition(
    form: Form, draws: Values, rows: Rows, integrate_trend: Bool[Array, ""]
) -> tuple[Layer, Float[Array, " s"]]:
    """The layer, still without its support's terms, and each draw's log-likelihood.

    With `integrate_trend` the draws' trend gives way to its generalised least-squares estimate,
    and the layer carries that estimate's uncertainty.
    """

    def one(params: Values) -> tuple[Array, ...]:
        outputs, covariance = densities.marginal(form.kernel, params, rows)
        whitener, log_det = _whitener_and_log_det(covariance, rows.mask)
        correction = _trend_correction(whitener, rows.trend) * integrate_trend
        coefs = _estimated_trend(correction, rows.trend, outputs, params["trend_coefs"])
        white = whitener @ (outputs - rows.trend.values @ coefs)
        value = densities.level_density(log_det, white @ white, params, rows)
        return coefs, value, densities.rho(params, rows), white @ whitener, whitener, correction

    # `lax.map`, since `vmap` would batch LAPACK calls.
    coefs, values, rho, weights, whitener, correction = jax.lax.map(one, draws)
    draws = draws | {"trend_coefs": coefs}
    return Layer(form, draws, rows.x, rho, weights, whitener, correction, ()), values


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
