"""Build the lowest layer from inducing points: Titsias's (2009) variational posterior.

The data enters through sums over rows, so it streams in chunks of any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmfgp._core import densities
from jaxmfgp._core.chain import Layer
from jaxmfgp._core.kernels import diagonal
from jaxmfgp._core.linalg import inverse_factor, regularised
from jaxmfgp._core.types import Array, Form, Params, Rows


class Sums(NamedTuple):
    """Sums over rows, each row weighted by its noise precision."""

    gram: Array  # of the columns (whitened kernel, white trend, output less its trend)
    log_noise: Array
    unexplained: Array  # the prior variance that the inducing points miss
    count: Array


def whitener_of(form: Form, params: Params, points: Array, mask: Array) -> Array:
    covariance = params.variance * form.kernel(points, points, params.length_scales)
    jitter = densities.JITTER * params.variance
    return inverse_factor(densities.with_diagonal(covariance, jitter, mask)) * mask[:, None]


def add_rows(
    sums: Sums, form: Form, params: Params, points: Array, whitener: Array, rows: Rows
) -> Sums:
    noise = densities.nugget(params, rows.known_noise)
    white = params.variance * form.kernel(rows.x, points, params.length_scales) @ whitener.T
    residual = rows.z - rows.trend.values @ params.trend_coefs
    columns = jnp.column_stack([white, rows.trend.white, residual])
    columns *= (rows.mask / jnp.sqrt(noise))[:, None]
    prior = params.variance * diagonal(form.kernel, rows.x, params.length_scales)
    unexplained = jnp.maximum(prior - (white**2).sum(1), 0.0) / noise
    new = Sums(
        columns.T @ columns, rows.mask @ jnp.log(noise), rows.mask @ unexplained, rows.mask.sum()
    )
    return jax.tree.map(jnp.add, sums, new)


def condition(
    sums: Sums,
    form: Form,
    params: Params,
    points: Array,
    whitener: Array,
    trend_whitener: Array,
    integrate_trend: Array,
) -> tuple[Layer, Array]:
    """The layer, and the collapsed lower bound on the log-likelihood."""
    m = len(points)
    is_point = jnp.arange(len(sums.gram) - 1) < m
    root = inverse_factor(regularised(sums.gram[:-1, :-1] + jnp.diag(is_point * 1.0)))
    log_det = sums.log_noise - 2 * jnp.log(jnp.diagonal(root)[:m]).sum()
    root *= (is_point | integrate_trend)[:, None]
    white = root @ sums.gram[:-1, -1]
    restorer = jnp.hstack([root[:, :m] @ whitener, root[:, m:] @ trend_whitener.T])
    weights, shift = jnp.split(white @ restorer, [m])
    params = params._replace(trend_coefs=params.trend_coefs + shift)
    quadratic = sums.gram[-1, -1] - white @ white + sums.unexplained
    draws = jax.tree.map(lambda leaf: leaf[None], params)
    layer = Layer(
        form, draws, points, jnp.zeros((1, m)), weights[None], whitener[None], restorer[None], ()
    )
    return layer, densities.log_density(log_det, quadratic, sums.count)
