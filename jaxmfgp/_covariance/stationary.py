"""A level's own Gaussian process. Only these formulas read the kernel's parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._covariance.warp import warped
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Array, Kernel, Values, Vector


def covariance(
    kernel: Kernel, params: Values, a: Float[Array, "n d"], b: Float[Array, "m d"]
) -> Float[Array, "n m"]:
    left, right = (categories.without_codes(params, warped(params, x)) for x in (a, b))
    result = params["variance"] * kernel(left, right, params["length_scales"])
    for column in categories.columns(params):
        result *= categories.correlation(params, column, a, b)
    return result


def variance(kernel: Kernel, params: Values, x: Float[Array, "n d"]) -> Vector:
    """The covariance's diagonal. A user's kernel need not make it constant."""
    if kernel in KERNELS.values():
        return jnp.full(len(x), params["variance"])
    return jax.vmap(lambda point: covariance(kernel, params, point[None], point[None])[0, 0])(x)


class Differences(NamedTuple):
    """The mean and variance of the level below at one point less its value at another."""

    mean: Float[Array, "n m"]
    variance: Float[Array, "n m"]

    @classmethod
    def of(
        cls, means: tuple[Array, Array], variances: tuple[Array, Array], covariance: Array
    ) -> "Differences":
        spread = variances[0][:, None] + variances[1][None] - 2 * covariance
        return cls(means[0][:, None] - means[1][None], jnp.maximum(spread, 0.0))


def link(params: Values, below: Differences) -> Float[Array, "n m"]:
    """The factor on the covariance when the process also takes the level below as an input.

    It is a Gaussian kernel in that level's value, averaged over its posterior. The parameter is the
    inverse of the length scale, so 0 switches it off.
    """
    widened = 1 + params["link"] ** 2 * below.variance
    return jnp.exp(-((params["link"] * below.mean) ** 2) / (2 * widened)) * jax.lax.rsqrt(widened)
