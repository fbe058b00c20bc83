"""The steps of the paper's EM algorithm for an upper level, as pure jit-compiled functions."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance.covariance import assemble
from jaxmfgp._data.rows import Bases
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._likelihoods import unpadded
from jaxmfgp._math.bases import constant
from jaxmfgp._math.kernels import gaussian
from jaxmfgp._math.linalg import solve_spd
from jaxmfgp._math.types import Array, Basis, Kernel, Moments, Params, Points, Scalar, Vector

__all__ = ["e_step", "m_step", "q_function"]

_jit = partial(jax.jit, static_argnames=("kernel", "trend", "scaling"))


@_jit
def e_step(
    params: Params,
    x: Points,
    z: Vector,
    below: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> Moments:
    """The level below at `x`, given this level's outputs too. `below` is its posterior there."""
    rows = unpadded.as_rows(Bases(trend, scaling), x, z, below)
    return densities.e_step(assemble(kernel), unpadded.as_values(params, rows), rows)[1]


@_jit
def q_function(
    params: Params,
    x: Points,
    z: Vector,
    latent: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> Scalar:
    """The paper's Q_alt: the expected log-density of `z` under `latent`, the E-step's result."""
    rows = unpadded.as_rows(Bases(trend, scaling), x, z, latent)
    values = unpadded.as_values(params, rows)
    mean, covariance = map(jnp.asarray, latent)
    rho = densities.rho(values, rows)
    residual = rows.z - rho * mean - rows.trend.values @ values["trend_coefs"]
    matrix = densities.covariance_given_below(assemble(kernel), values, rows)
    log_det, gram, _, inverse = solve_spd(matrix, residual[:, None], True)
    assert inverse is not None
    return densities.log_density(log_det, gram[0, 0] + rho @ (inverse * covariance) @ rho, len(rho))


@_jit
def m_step(
    length_scales: Float[Array, " d"],
    noise_ratio: Scalar | float,
    x: Points,
    z: Vector,
    latent: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> tuple[Scalar, Params]:
    """Maximise Q in closed form, at given length scales and ratio of noise to variance.

    Returns the maximum, which is the function that remains to be maximised numerically, and the
    parameters that reach it.
    """
    rows = unpadded.as_rows(Bases(trend, scaling), x, z, latent)
    values = unpadded.from_noise_ratio(length_scales, noise_ratio, rows)
    maximum, best = densities.m_step(assemble(kernel), values, rows, rescale=True)
    return maximum, Params(**best)
