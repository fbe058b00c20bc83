"""A level's own Gaussian process. Only these formulas read the kernel's parameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._core.kernels import KERNELS
from jaxmfgp._core.types import Array, Kernel, Values, Vector


def covariance(
    kernel: Kernel, params: Values, a: Float[Array, "n d"], b: Float[Array, "m d"]
) -> Float[Array, "n m"]:
    return params["variance"] * kernel(a, b, params["length_scales"])


def variance(kernel: Kernel, params: Values, x: Float[Array, "n d"]) -> Vector:
    """The covariance's diagonal. A user's kernel need not make it constant."""
    if kernel in KERNELS.values():
        return jnp.full(len(x), params["variance"])
    return jax.vmap(lambda point: covariance(kernel, params, point[None], point[None])[0, 0])(x)
