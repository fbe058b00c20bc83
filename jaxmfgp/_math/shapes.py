"""Checks on arrays that read only shapes and types, and so work under `jit`."""

from typing import Any

import jax
import jax.numpy as jnp

# Below this many rows, calling another thread or library costs more than its help saves.
SMALL_ROWS = 224

_NEEDS_FLOAT64 = (
    "Gaussian-process algebra is unreliable in float32. Switch float64 on with "
    "jax.config.update('jax_enable_x64', True) or `with jax.enable_x64():`, "
    "and pass float64 arrays."
)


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
