"""The steps of the paper's EM algorithm for an upper level, as pure jit-compiled functions."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import Bases
from jaxmfgp._estimation import densities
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
    """The level below at `x`, given this level's outputs too: the paper's equation (3.3).

    With m and V from `below`, C the covariance of z, and S = diag(rho) V, the mean is
    m + S' inverse(C) (z - rho * m - F trend_coefs), and the covariance is V - S' inverse(C) S.

    Args:
        params: the level's `Params`.
        x: inputs (n, d).
        z: outputs (n,).
        below: the posterior of the level below at `x`, from `Posterior.moments`.
        kernel: a function from `jaxmfgp.kernels`, or your own.
        trend: a function from `jaxmfgp.bases`, or your own; it gives the matrix F.
        scaling: the same for rho, which is this basis times `scaling_coefs`.

    Returns:
        `Moments`, of shapes (n,) and (n, n).

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    rows = densities.as_rows(Bases(trend, scaling), x, z, below)
    return densities.e_step(Covariance.plain(kernel), densities.as_values(params, rows), rows)[1]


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
    """The expected log-density of `z` under `latent`: Q_alt, after the paper's equation (3.4).

    With mu and Sigma from `latent`, and C = variance R + noise_variance I, it is
    log N(z; rho * mu + F trend_coefs, C) - 1/2 rho' (inverse(C) * Sigma) rho.

    Args:
        params: the level's `Params`.
        x: inputs (n, d).
        z: outputs (n,).
        latent: the result of `em.e_step`.
        kernel: a function from `jaxmfgp.kernels`, or your own.
        trend: a function from `jaxmfgp.bases`, or your own; it gives the matrix F.
        scaling: the same for rho, which is this basis times `scaling_coefs`.

    Returns:
        A scalar.

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    rows = densities.as_rows(Bases(trend, scaling), x, z, latent)
    values = densities.as_values(params, rows)
    mean, covariance = map(jnp.asarray, latent)
    rho = densities.rho(values, rows)
    residual = rows.z - rho * mean - rows.trend.values @ values["trend_coefs"]
    matrix = densities.covariance_given_below(Covariance.plain(kernel), values, rows)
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
    """Maximise `q_function` in closed form over both sets of coefficients and the variance.

    With H and T of the paper's equation (3.4), and K = R + eta I, the coefficients are
    inverse(H' inverse(K) H + T) H' inverse(K) z.

    Args:
        length_scales: (d,), theta, in the inputs' units.
        noise_ratio: eta, the noise variance divided by the process's variance.
        x: inputs (n, d).
        z: outputs (n,).
        latent: the result of `em.e_step`.
        kernel: a function from `jaxmfgp.kernels`, or your own.
        trend: a function from `jaxmfgp.bases`, or your own; it gives the matrix F.
        scaling: the same for rho, which is this basis times `scaling_coefs`.

    Returns:
        The maximum, which remains to be maximised over the length scales and the noise ratio, and
        the `Params` that reach it.

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    rows = densities.as_rows(Bases(trend, scaling), x, z, latent)
    values = densities.from_noise_ratio(length_scales, noise_ratio, rows)
    maximum, best = densities.m_step(Covariance.plain(kernel), values, rows, rescale=True)
    return maximum, Params(**best)
