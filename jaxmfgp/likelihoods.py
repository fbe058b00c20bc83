"""The paper's log-likelihoods, as pure jit-compiled functions.

Inputs are (n, d), outputs (n,), everything float64. `grad`, `jacfwd`, `hessian` and `vmap` work on
each. A covariance that is not positive definite gives NaN, as everywhere in JAX.

Kernels and bases are static arguments of `jax.jit`, so they must be hashable, and any variables
that they read are fixed at the first call.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._data.level_data import Bases
from jaxmfgp._estimation import densities
from jaxmfgp._math.bases import constant, zero
from jaxmfgp._math.kernels import gaussian
from jaxmfgp._math.types import Array, Basis, Kernel, Moments, Params, Points, Scalar, Vector

__all__ = ["coupled", "profile", "recursive", "single"]


@partial(jax.jit, static_argnames=("kernel", "trend"))
def single(
    params: Params, x: Points, z: Vector, *, kernel: Kernel = gaussian, trend: Basis = constant
) -> Scalar:
    """The log-likelihood of one level's noisy Gaussian process, as in the paper's section 2.

    It is the log-density of z under N(F trend_coefs, variance R + noise_variance I), where R holds
    the kernel between the rows.

    Args:
        params: the level's `Params`.
        x: inputs (n, d).
        z: outputs (n,).
        kernel: a function from `jaxmfgp.kernels`, or your own.
        trend: a function from `jaxmfgp.bases`, or your own; it gives the matrix F.

    Returns:
        A scalar.

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    return _level(kernel, Bases(trend, zero), params, x, z, None)


@partial(jax.jit, static_argnames=("kernel", "trend"))
def profile(
    length_scales: Float[Array, " d"],
    noise_ratio: Scalar | float,
    x: Points,
    z: Vector,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
) -> Scalar:
    """`single` with the trend and the variance at their best, as in the paper's section 2.

    With s2 the generalised least-squares estimate of the variance, it is
    -n/2 log(s2) - 1/2 log det(R + eta I) - n/2 (1 + log(2 pi)).

    Args:
        length_scales: (d,), theta, in the inputs' units.
        noise_ratio: eta, the noise variance divided by the process's variance.
        x: inputs (n, d).
        z: outputs (n,).
        kernel: a function from `jaxmfgp.kernels`, or your own.
        trend: a function from `jaxmfgp.bases`, or your own; it gives the matrix F.

    Returns:
        A scalar.

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    rows = densities.as_rows(Bases(trend, zero), x, z)
    params = densities.from_noise_ratio(length_scales, noise_ratio, rows)
    return densities.m_step(Covariance.plain(kernel), params, rows, rescale=True)[0]


@partial(jax.jit, static_argnames=("kernel", "trend", "scaling"))
def recursive(
    params: Params,
    x: Points,
    z: Vector,
    below: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> Scalar:
    """The log-likelihood of an upper level, in the model of the paper's equation (3.1).

    If the level below has the mean m and the covariance V at `x`, it is the log-density of z under
    N(rho * m + F trend_coefs, (rho rho') * V + variance R + noise_variance I), where * multiplies
    entry by entry. With V = 0 this is equation (3.2).

    Args:
        params: the level's `Params`.
        x: inputs (n, d).
        z: outputs (n,).
        below: the posterior of the level below at `x`, from `Posterior.moments`.
        kernel: a function from `jaxmfgp.kernels`, or your own.
        trend: a function from `jaxmfgp.bases`, or your own; it gives the matrix F.
        scaling: the same for rho, which is this basis times `scaling_coefs`.

    Returns:
        A scalar.

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    return _level(kernel, Bases(trend, scaling), params, x, z, below)


@partial(jax.jit, static_argnames=("kernel", "trend", "scaling"))
def coupled(
    params: Sequence[Params],
    levels: Sequence[tuple[Points, Vector]],
    *,
    kernel: Kernel | tuple[Kernel, ...] = gaussian,
    trend: Basis | tuple[Basis, ...] = constant,
    scaling: Basis | tuple[Basis, ...] = constant,
) -> Scalar:
    """The joint log-likelihood of all levels, as in the paper's section 3.2.

    It is the density of all outputs under Kennedy and O'Hagan's one covariance matrix, and equals
    `single` at level 0 plus `recursive` at each level above.

    Args:
        params: one `Params` for each level, cheapest first.
        levels: each level's inputs (n, d) and outputs (n,).
        kernel: one function for all levels, or a tuple with one for each.
        trend: the basis of the trend, in the same forms.
        scaling: the basis of rho, in the same forms. That of level 0 is unused.

    Returns:
        A scalar.

    Raises:
        ValueError: a shape is wrong, or float64 is off.
    """
    count = len(levels)
    kernels, trends = _per_level("kernel", kernel, count), _per_level("trend", trend, count)
    scalings = (zero, *_per_level("scaling", scaling, count)[1:])
    all_bases = list(map(Bases, trends, scalings))
    by_level = [
        densities.as_rows(bases, x, z) for bases, (x, z) in zip(all_bases, levels, strict=True)
    ]
    values = list(map(densities.as_values, _per_level("params", tuple(params), count), by_level))
    x, z = [rows.x for rows in by_level], [rows.z for rows in by_level]
    stacks = [
        densities.as_rows(bases, jnp.vstack(x[k:]), jnp.concatenate(z[k:]))
        for k, bases in enumerate(all_bases)
    ]
    covariance, designs = densities.joint([*map(Covariance.plain, kernels)], values, stacks)
    mean = sum(d.values @ v["trend_coefs"] for d, v in zip(designs, values, strict=True))
    return densities.at_given_trend(stacks[0].z - mean, covariance, len(covariance))


def _level(
    kernel: Kernel, bases: Bases, params: Params, x: Points, z: Vector, below: Moments | None
) -> Scalar:
    rows = densities.as_rows(bases, x, z, below)
    values = densities.as_values(params, rows)
    outputs, covariance = densities.marginal(Covariance.plain(kernel), values, rows)
    residual = outputs - rows.trend.values @ values["trend_coefs"]
    return densities.at_given_trend(residual, covariance, len(residual))


def _per_level(name: str, option: Any, count: int) -> tuple[Any, ...]:
    options = option if isinstance(option, tuple) else (option,) * count
    if len(options) != count:
        raise ValueError(
            f"{name} has {len(options)} entries for {count} levels; pass one per level."
        )
    return options
