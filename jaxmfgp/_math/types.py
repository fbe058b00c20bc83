"""The arrays that the numerical functions take and return: their names, and checks of them.

In shapes, n and m count rows, d inputs, p and q the trend's and rho's columns, and s draws. The
checks read only shapes and types, and so work under `jit`.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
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


class _PlainParams(NamedTuple):
    length_scales: Any
    variance: Any
    noise_variance: Any
    trend_coefs: Any
    scaling_coefs: Any = ()


class Params(_PlainParams):
    """One level's parameters, as anything that converts to arrays.

    It is a tuple and a pytree of the first five, which are the plain model's. `likelihoods` and
    `em` read only those. The others say what else a fit chose, and `Model.from_params` reads them.

    Attributes:
        length_scales: (d,), one per input, in its units.
        variance: the variance of the level's own Gaussian process.
        noise_variance: a scalar, or (n,) with one per row.
        trend_coefs: (p,), the weights of the trend basis.
        scaling_coefs: (q,), the weights of rho's basis; empty at the lowest level.
        kernel: its name, or "custom" for a function of your own; None if it is not stated.
        output_transform: the scale of the outputs that the parameters are on. With "none", they
            are in the units of the data.
        bad_rows: the rows that have no weight.
        further: the values of any parameters beyond the five, by name.
        model: the record of the level's terms, as a saved file has it; None for the plain model.
    """

    kernel: str | None = None
    output_transform: str = "none"
    bad_rows: tuple[int, ...] = ()
    further: Mapping[str, Any] = MappingProxyType({})
    model: Mapping[str, Any] | None = None

    def _replace(self, /, **changes: Any) -> "Params":  # type: ignore[override]
        """A copy with other values for any of the attributes."""
        chosen = {name: changes.pop(name) for name in Params.__annotations__ if name in changes}
        result = Params(*super()._replace(**changes))
        vars(result).update(vars(self) | chosen)
        return result

    def __repr__(self) -> str:
        shown = self._asdict() | {name: own for name, own in vars(self).items() if name != "model"}
        return f"Params({', '.join(f'{name}={own!r}' for name, own in shown.items())})"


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
