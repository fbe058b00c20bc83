"""The arrays and pytrees that the core's functions take and return.

In shapes, n and m count rows, d inputs, p and q the trend's and rho's columns, and s draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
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
# One level's parameters by name, in the user's units. `_estimation.parameters` declares them.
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
    """The mean (n,) and covariance (n, n) of a Gaussian vector."""

    mean: Vector
    covariance: Square


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The functions that define a level. They are static: each choice compiles once."""

    kernel: Kernel
    trend: Basis
    scaling: Basis

    def __getstate__(self) -> dict[str, Any]:
        """Python cannot pickle a jitted function, so the built-in kernels go by name."""
        from jaxmfgp._math.kernels import name_or_function

        return vars(self) | {"kernel": name_or_function(self.kernel)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from jaxmfgp._math.kernels import KERNELS

        kernel = state["kernel"]
        vars(self).update(state, kernel=KERNELS[kernel] if isinstance(kernel, str) else kernel)


class Design(NamedTuple):
    """A basis at some rows, and a matrix that makes its columns orthogonal and of unit size."""

    values: Float[Array, "n p"]
    whitener: Float[Array, "p p"]

    @property
    def white(self) -> Float[Array, "n p"]:
        return self.values @ self.whitener


class Replicates(NamedTuple):
    """For rows that stand for the mean of several observations at one input."""

    counts: Vector  # 1 for padding
    scatter: Vector  # the sum of squares about each mean


class Rows(NamedTuple):
    """A level's data. Padding has mask 0, and zeros in everything but `x`."""

    x: Float[Array, "n d"]
    z: Vector
    mask: Vector
    known_noise: Vector
    trend: Design
    scaling: Design
    below: Moments | None = None
    replicates: Replicates | None = None
