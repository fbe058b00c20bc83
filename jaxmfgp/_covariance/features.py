"""Samples of a level's own process before any data, as sums of random cosines.

The samples come in g groups of r. A group shares one parameter draw and f features, which is what
makes many samples cheap.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._covariance import noise
from jaxmfgp._covariance.warp import warped
from jaxmfgp._math.types import Array, Kernel, Points, Values, Vector

# Taylor's series in t², for cos(2 pi t) with |t| <= 1/2.
_COSINE = np.array([(-4 * np.pi**2) ** k / math.factorial(2 * k) for k in range(13)])[::-1]


class Features(NamedTuple):
    """One group's, or all groups' on a leading axis. Phases are counted in turns."""

    weights: Float[Array, "r f"]
    origin: Float[Array, " d"]  # large offsets would cost digits
    frequencies: Float[Array, "d f"]
    phases: Float[Array, " f"]
    category_phases: dict[int, Float[Array, "categories f"]]
    link_frequencies: Float[Array, " f"] | None
    roughness_key: UInt32[Array, " 2"] | None
    # A user's kernel has no known spectrum, so its features are Nyström's, at these points.
    anchors: Float[Array, "f d"] | None
    anchor_whitener: Float[Array, "f f"] | None


def evaluate(
    kernel: Kernel, draw: Values, features: Features, x: Points, below: Vector
) -> Float[Array, "r m"]:
    """One group's samples. `below` is a sample of the level below, for a nonlinear link."""
    seen = categories.without_codes(draw, warped(draw, x))
    turns = (seen - features.origin[None]) @ features.frequencies + features.phases[None]
    for column, table in features.category_phases.items():
        turns += jax.nn.one_hot(x[:, column].astype(int), len(table)) @ table
    if features.link_frequencies is not None:
        turns += below[:, None] * features.link_frequencies[None]
    values = _cosine(turns)
    if features.anchors is not None and features.anchor_whitener is not None:
        values *= kernel(seen, features.anchors, draw["length_scales"]) @ features.anchor_whitener.T
    samples = features.weights @ values.T
    if features.roughness_key is not None:
        deviation = jnp.sqrt(noise.roughness(draw, x) + 1e-300)
        samples += _white(features.roughness_key, x, len(samples)) * deviation[None]
    return samples


def _cosine(turns: Array) -> Array:
    """XLA's own is not vectorised in float64, and would take most of the time."""
    return jnp.polyval(_COSINE, (turns - jnp.round(turns)) ** 2)


def _white(key: Array, x: Points, count: int) -> Float[Array, "r m"]:
    """Independent between points, yet the same whenever a point comes again."""

    def at(point: Array) -> Array:
        own = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        for word in jax.lax.bitcast_convert_type(point, jnp.uint32).ravel():
            own = jax.random.fold_in(own, word)
        return jax.random.normal(own, (count,))

    return jax.vmap(at)(jax.lax.stop_gradient(jnp.where(x == 0, 0.0, x))).T  # -0 is 0
