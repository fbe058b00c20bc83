"""Build the chain's next layer by exact conditioning."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxmfgp._core import chain, densities
from jaxmfgp._core.chain import Layer, Passage
from jaxmfgp._core.linalg import inverse_factor, regularised
from jaxmfgp._core.types import Array, Form, Moments, Params, Rows


def anchor(layers: Sequence[Layer], x: Array) -> tuple[Moments, tuple[Passage, ...]]:
    """The chain's mean and covariance at the next level's inputs, and that level's anchors."""
    mean, _, passages = chain.ascend(layers, x)
    anchors = chain.solved(layers, passages)
    covariance = chain.covariance(layers, anchors, passages)
    prior = jnp.zeros(len(x))
    for layer, passage in zip(layers, passages, strict=True):
        prior = (passage.rho**2).mean(0) * prior + layer.params.variance.mean()
    covariance = (covariance + covariance.T) / 2 + jnp.diag(densities.ROUNDOFF * prior)
    return Moments(mean, covariance), anchors


def condition(form: Form, draws: Params, rows: Rows, integrate_trend: Array) -> tuple[Layer, Array]:
    """The layer, still without anchors, and each draw's log-likelihood.

    With `integrate_trend` the draws' trend gives way to its generalised least-squares estimate,
    and the layer carries that estimate's uncertainty.
    """

    def one(params: Params) -> tuple[Array, ...]:
        outputs, covariance = densities.marginal(form.kernel, params, rows)
        whitener = inverse_factor(covariance)
        log_det = -2 * jnp.log(jnp.diagonal(whitener)).sum()
        whitener = whitener * rows.mask[:, None]
        basis = whitener @ rows.trend.white
        root = inverse_factor(regularised(basis.T @ basis))
        restorer = root @ jnp.hstack([-basis.T @ whitener, rows.trend.whitener.T])
        restorer *= integrate_trend
        estimator = -restorer[:, len(outputs) :].T @ restorer[:, : len(outputs)]

        def refined(coefs: Array) -> Array:
            return coefs + estimator @ (outputs - rows.trend.values @ coefs)

        coefs = refined(refined(params.trend_coefs))  # the second pass mends a large offset
        white = whitener @ (outputs - rows.trend.values @ coefs)
        value = densities.log_density(log_det, white @ white, rows.mask.sum())
        return coefs, value, densities.rho(params, rows), white @ whitener, whitener, restorer

    # `lax.map`, since `vmap` would batch LAPACK calls.
    coefs, values, rho, weights, whitener, restorer = jax.lax.map(one, draws)
    draws = draws._replace(trend_coefs=coefs)
    return Layer(form, draws, rows.x, rho, weights, whitener, restorer, ()), values
