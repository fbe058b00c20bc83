"""The pytrees that the core's functions take and return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax

# A NumPy array, a JAX array or a tracer: the same records serve on the host and under `jit`.
Array: TypeAlias = Any
Kernel: TypeAlias = Callable[[Array, Array, Array], Array]
Basis: TypeAlias = Callable[[Array], Array]


class Params(NamedTuple):
    """One level's parameters, in the units of the data.

    Attributes:
        length_scales: (d,), one per input.
        variance: the variance of the level's own Gaussian process.
        noise_variance: a scalar, or (n,) with one per row.
        trend_coefs: (p,), the weights of the trend basis.
        scaling_coefs: (q,), the weights of rho's basis; empty at the lowest level.
    """

    length_scales: Array
    variance: Array
    noise_variance: Array
    trend_coefs: Array
    scaling_coefs: Array = ()


class Moments(NamedTuple):
    """The mean (n,) and covariance (n, n) of a Gaussian vector."""

    mean: Array
    covariance: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The functions that define a level. They are static: each choice compiles once."""

    kernel: Kernel
    trend: Basis
    scaling: Basis


class Design(NamedTuple):
    """A basis at some rows, and a matrix that makes its columns orthogonal and of unit size."""

    values: Array
    whitener: Array

    @property
    def white(self) -> Array:
        return self.values @ self.whitener


class Rows(NamedTuple):
    """A level's data. Padding has mask 0, and zeros in everything but `x`."""

    x: Array
    z: Array
    mask: Array
    known_noise: Array
    trend: Design
    scaling: Design
    below: Moments | None = None
