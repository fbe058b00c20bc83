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

from jaxmfgp._covariance.covariance import assemble
from jaxmfgp._data.rows import Bases
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._likelihoods import unpadded
from jaxmfgp._math.bases import constant, zero
from jaxmfgp._math.kernels import gaussian
from jaxmfgp._math.types import Array, Basis, Kernel, Moments, Params, Points, Scalar, Vector

__all__ = ["coupled", "profile", "recursive", "single"]


@partial(jax.jit, static_argnames=("kernel", "trend"))
def single(
    params: Params, x: Points, z: Vector, *, kernel: Kernel = gaussian, trend: Basis = constant
) -> Scalar:
    """The log-likelihood of one level's noisy Gaussian process."""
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
    """`single` with the trend and the variance maximised out; `noise_ratio` is noise / variance."""
    rows = unpadded.as_rows(Bases(trend, zero), x, z)
    params = unpadded.from_noise_ratio(length_scales, noise_ratio, rows)
    return densities.m_step(assemble(kernel), params, rows, rescale=True)[0]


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
    """The log-likelihood of an upper level, given the posterior of the level below at `x`."""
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
    """The joint log-likelihood of all levels' `(x, z)`, cheapest first.

    Each option is one function, or a tuple with one per level; level 0's scaling is unused.
    """
    count = len(levels)
    kernels, trends = _per_level("kernel", kernel, count), _per_level("trend", trend, count)
    scalings = (zero, *_per_level("scaling", scaling, count)[1:])
    all_bases = list(map(Bases, trends, scalings))
    by_level = [
        unpadded.as_rows(bases, x, z) for bases, (x, z) in zip(all_bases, levels, strict=True)
    ]
    values = list(map(unpadded.as_values, _per_level("params", tuple(params), count), by_level))
    stacks = [
        unpadded.as_rows(
            bases,
            jnp.vstack([r.x for r in by_level[k:]]),
            jnp.concatenate([r.z for r in by_level[k:]]),
        )
        for k, bases in enumerate(all_bases)
    ]
    covariance, designs = densities.joint([*map(assemble, kernels)], values, stacks)
    mean = sum(d.values @ v["trend_coefs"] for d, v in zip(designs, values, strict=True))
    return densities.at_given_trend(stacks[0].z - mean, covariance, len(covariance))


def _level(
    kernel: Kernel, bases: Bases, params: Params, x: Points, z: Vector, below: Moments | None
) -> Scalar:
    rows = unpadded.as_rows(bases, x, z, below)
    values = unpadded.as_values(params, rows)
    outputs, covariance = densities.marginal(assemble(kernel), values, rows)
    residual = outputs - rows.trend.values @ values["trend_coefs"]
    return densities.at_given_trend(residual, covariance, len(residual))


def _per_level(name: str, option: Any, count: int) -> tuple[Any, ...]:
    options = option if isinstance(option, tuple) else (option,) * count
    if len(options) != count:
        raise ValueError(
            f"{name} has {len(options)} entries for {count} levels; pass one per level."
        )
    return options
