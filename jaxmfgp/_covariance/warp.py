"""Monotone maps of each input, from linear to logarithmic."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._math.types import Array, Points, Values


def warp(t: Float[Array, "n d"], strengths: Float[Array, " d"]) -> Float[Array, "n d"]:
    """log(1 + t (e^c - 1)) / c on [0, 1], and its tangents beyond. NumPy in gives NumPy out.

    That is the logarithm of an input whose ends are in the ratio e^c. A negative c mirrors it.
    """
    xp = strengths.__array_namespace__()
    c, inside = strengths[None], xp.clip(t, 0.0, 1.0)
    inside = xp.where((t >= 0) & (t <= 1), t, inside)  # `clip` halves the slope at the ends
    is_slight = xp.abs(c) < 1e-6
    safe = xp.where(is_slight, 1.0, c)
    growth = xp.expm1(safe)
    slope = growth / (safe * (1 + inside * growth))
    curved = xp.log1p(inside * growth) / safe + slope * (t - inside)
    return xp.where(
        is_slight, t + c * (inside * (1 - inside) + (1 - 2 * inside) * (t - inside)) / 2, curved
    )


def on_unit_cube(params: Values, x: Points) -> Points:
    t = (x - params["input_lower"][None]) / params["input_range"][None]
    return warp(t, jnp.asarray(params["warps"]))


def warped(params: Values, x: Points) -> Points:
    """The inputs as the kernel sees them, still in the user's units."""
    if "warps" not in params:
        return x
    return params["input_lower"][None] + params["input_range"][None] * on_unit_cube(params, x)
