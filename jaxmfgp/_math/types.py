"""The arrays that the numerical functions take and return: their names, and checks of them.

In shapes, n and m count rows, d inputs, p and q the trend's and rho's columns, and s draws. The
checks read only shapes and types, and so work under `jit`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

# The same records serve on the host and under `jit`.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Square: TypeAlias = Float[Array, "n n"]
Points: TypeAlias = Float[Array, "_ d"]
Kernel: TypeAlias = Callable[..., Any]  # (a, b, length_scales); see `jaxmfgp.kernels`
Basis: TypeAlias = Callable[..., Any]  # (x); see `jaxmfgp.bases`
# One level's parameters by name, in the user's units. `_covariance/space.py` says more.
Values: TypeAlias = dict[str, Array]

# Below this many rows, calling another thread or library costs more than its help saves.
SMALL_ROWS = 224

_NEEDS_FLOAT64 = (
    "Gaussian-process algebra is unreliable in float32. Switch float64 on with "
    "jax.config.update('jax_enable_x64', True) or `with jax.enable_x64():`, "
    "and pass float64 arrays."
)


class Params(NamedTuple):
    """One level's parameters, in the units of the data, as anything that converts to arrays.

    Attributes:
        length_scales: (d,), one per input.
        variance: the variance of the level's own Gaussian process.
        noise_variance: a scalar, or (n,) with one per row.
        trend_coefs: (p,), the weights of the trend basis.
        scaling_coefs: (q,), the weights of rho's basis; empty at the lowest level.
    """

    length_scales: Any
    variance: Any
    noise_variance: Any
    trend_coefs: Any
    scaling_coefs: Any = ()


class Moments(NamedTuple):
    """A Gaussian vector, such as a level at some points.

    Attributes:
        mean: (n,).
        covariance: (n, n).
    """

    mean: Vector
    covariance: Square


def variances_of(moments: Moments) -> Vector:
    """For a level that works by nearest neighbours, `covariance` holds nothing but these, (n,)."""
    return moments.covariance if moments.covariance.ndim == 1 else moments.covariance.diagonal()


def as_draws(params: Values) -> Values:
    """A point estimate as one draw: each value gains a leading axis."""
    return {name: np.asarray(value)[None] for name, value in params.items()}


def first_draw(draws: Values) -> Values:
    return {name: np.asarray(np.asarray(value)[0]) for name, value in draws.items()}


def as_float64(value: Any) -> jax.Array:
    """Convert to a float64 array, refusing what has already lost its precision."""
    array = jnp.asarray(value)
    is_short = jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype != jnp.float64
    if is_short or jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise ValueError(_NEEDS_FLOAT64)
    return array.astype(jnp.float64)


def shaped(name: str, value: Any, *shapes: tuple[int, ...]) -> jax.Array:
    """Convert to float64 and refuse any other shape, which might broadcast in silence."""
    array = as_float64(value)
    if array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {array.shape}; pass shape {expected}.")
    return array


def as_points(name: str, value: Any) -> jax.Array:
    points = as_float64(value)
    if points.ndim != 2:
        raise ValueError(f"{name} has shape {points.shape}; pass (rows, inputs), as x[:, None].")
    return points
