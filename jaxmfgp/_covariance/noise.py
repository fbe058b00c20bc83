"""What the kernel leaves unexplained at a row: noise, and roughness.

Roughness is the share of it that would come out the same in a repeated run. It belongs to the
latent function, as a white process, and so passes up to a level that has a row at the same input.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance import warp as warping
from jaxmfgp._math.types import Array, Points, Values, Vector


def unexplained(params: Values, x: Float[Array, "n d"]) -> Vector:
    """Its variance. Where it varies, its logarithm is a cosine series in each input, summed."""
    if "noise_coefs" not in params:
        return jnp.broadcast_to(params["noise_variance"], len(x))
    coefs = params["noise_coefs"].reshape(x.shape[1], -1)
    angles = np.pi * jnp.clip(warping.on_unit_cube(params, x), 0.0, 1.0)
    waves = jnp.cos(angles[:, :, None] * np.arange(1.0, coefs.shape[1] + 1)[None, None])
    return params["noise_variance"] * jnp.exp((waves * coefs[None]).sum((1, 2)))


def variance(params: Values, x: Float[Array, "n d"]) -> Vector:
    """Of the noise alone."""
    return unexplained(params, x) * (1 - params.get("roughness", 0.0))


def roughness(params: Values, x: Float[Array, "n d"]) -> Vector:
    return unexplained(params, x) * params.get("roughness", 0.0)


def coincide(a: Points, b: Points) -> Float[Array, "n m"]:
    return (a[:, None] == b[None]).all(2).astype(float)
