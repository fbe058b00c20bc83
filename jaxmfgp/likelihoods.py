"""The paper's log-likelihoods, as pure jit-compiled functions.

Inputs are (n, d), outputs (n,), everything float64. `grad`, `jacfwd`, `hessian` and `vmap` work on
each. A covariance that is not positive definite gives NaN, as everywhere in JAX.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmfgp._core import densities, unpadded
from jaxmfgp._core.bases import constant, zero
from jaxmfgp._core.kernels import gaussian
from jaxmfgp._core.types import Array, Basis, Form, Kernel, Moments, Params

__all__ = ["coupled", "profile", "recursive", "single"]


@partial(jax.jit, static_argnames=("kernel", "trend"))
def single(
    params: Params, x: Array, z: Array, *, kernel: Kernel = gaussian, trend: Basis = constant
) -> Array:
    """The log-likelihood of one level's noisy Gaussian process."""
    return _level(Form(kernel, trend, zero), params, x, z, None)


@partial(jax.jit, static_argnames=("kernel", "trend"))
def profile(
    length_scales: Array,
    noise_ratio: Array,
    x: Array,
    z: Array,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
) -> Array:
    """`single` with the trend and the variance maximised out; `noise_ratio` is noise / variance."""
    rows = unpadded.as_rows(Form(kernel, trend, zero), x, z)
    params = unpadded.from_noise_ratio(length_scales, noise_ratio, rows)
    return densities.m_step(kernel, params, rows, rescale=True)[0]


@partial(jax.jit, static_argnames=("kernel", "trend", "scaling"))
def recursive(
    params: Params,
    x: Array,
    z: Array,
    below: Moments,
    *,
    kernel: Kernel = gaussian,
    trend: Basis = constant,
    scaling: Basis = constant,
) -> Array:
    """The log-likelihood of an upper level, given the posterior of the level below at `x`."""
    return _level(Form(kernel, trend, scaling), params, x, z, below)


@partial(jax.jit, static_argnames=("kernel", "trend", "scaling"))
def coupled(
    params: Sequence[Params],
    levels: Sequence[tuple[Array, Array]],
    *,
    kernel: Kernel | tuple[Kernel, ...] = gaussian,
    trend: Basis | tuple[Basis, ...] = constant,
    scaling: Basis | tuple[Basis, ...] = constant,
) -> Array:
    """The joint log-likelihood of all levels' `(x, z)`, cheapest first.

    Each option is one function, or a tuple with one per level; level 0's scaling is unused.
    """
    count = len(levels)
    kernels, trends = _per_level("kernel", kernel, count), _per_level("trend", trend, count)
    scalings = (zero, *_per_level("scaling", scaling, count)[1:])
    forms = list(map(Form, kernels, trends, scalings))
    own = [unpadded.as_rows(form, x, z) for form, (x, z) in zip(forms, levels, strict=True)]
    params = list(map(unpadded.as_params, _per_level("params", tuple(params), count), own))
    stacks = [
        unpadded.as_rows(
            form, jnp.vstack([r.x for r in own[k:]]), jnp.concatenate([r.z for r in own[k:]])
        )
        for k, form in enumerate(forms)
    ]
    covariance, designs = densities.joint(kernels, params, stacks)
    mean = sum(d.values @ p.trend_coefs for d, p in zip(designs, params, strict=True))
    return densities.at_given_trend(stacks[0].z - mean, covariance, len(covariance))


def _level(form: Form, params: Params, x: Array, z: Array, below: Moments | None) -> Array:
    rows = unpadded.as_rows(form, x, z, below)
    params = unpadded.as_params(params, rows)
    outputs, covariance = densities.marginal(form.kernel, params, rows)
    residual = outputs - rows.trend.values @ params.trend_coefs
    return densities.at_given_trend(residual, covariance, len(residual))


def _per_level(name: str, option: Any, count: int) -> tuple[Any, ...]:
    options = option if isinstance(option, tuple) else (option,) * count
    if len(options) != count:
        raise ValueError(
            f"{name} has {len(options)} entries for {count} levels; pass one per level."
        )
    return options
