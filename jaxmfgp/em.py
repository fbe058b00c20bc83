"""The steps of the paper's EM algorithm for an upper level, as pure jit-compiled functions."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxmfgp._core import densities, unpadded
from jaxmfgp._core.bases import constant
from jaxmfgp._core.kernels import gaussian
from jaxmfgp._core.linalg import solve_spd
from jaxmfgp._core.types import Array, Basis, Form, Kernel, Moments, Params

__all__ = ["e_step", "m_step", "q_function"]

_jit = partial(jax.jit, static_argnames=("kernel", "trend", "scaling"))


@_jit
def e_step(
    params: Params,
    x: Array,
    z: Array,
    below: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> Moments:
    """The level below at `x`, given this level's outputs too. `below` is its posterior there."""
    rows = unpadded.as_rows(Form(kernel, trend, scaling), x, z, below)
    return densities.e_step(kernel, unpadded.as_params(params, rows), rows)[1]


@_jit
def q_function(
    params: Params,
    x: Array,
    z: Array,
    latent: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> Array:
    """The paper's Q_alt: the expected log-density of `z` under `latent`, the E-step's result."""
    rows = unpadded.as_rows(Form(kernel, trend, scaling), x, z, latent)
    params = unpadded.as_params(params, rows)
    mean, covariance = map(jnp.asarray, latent)
    rho = densities.rho(params, rows)
    residual = rows.z - rho * mean - rows.trend.values @ params.trend_coefs
    own = densities.covariance_given_below(kernel, params, rows)
    log_det, gram, _, inverse = solve_spd(own, residual[:, None], True)
    return densities.log_density(log_det, gram[0, 0] + rho @ (inverse * covariance) @ rho, len(rho))


@_jit
def m_step(
    length_scales: Array,
    noise_ratio: Array,
    x: Array,
    z: Array,
    latent: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> tuple[Array, Params]:
    """Maximise Q in closed form, at given length scales and ratio of noise to variance.

    Returns the maximum, which is the function that remains to be maximised numerically, and the
    parameters that reach it.
    """
    rows = unpadded.as_rows(Form(kernel, trend, scaling), x, z, latent)
    params = unpadded.from_noise_ratio(length_scales, noise_ratio, rows)
    return densities.m_step(kernel, params, rows, rescale=True)
