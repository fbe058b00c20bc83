"""Names for the arrays that the numerical functions take and return.

In shapes, n and m count rows, d inputs, p and q the trend's and rho's columns, and s draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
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
# One level's parameters by name, in the user's units. `_parameters/space.py` says more.
Values: TypeAlias = dict[str, Array]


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
