"""Bases for the trend and for rho. NumPy in gives NumPy out, so a fit compiles none of them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._math.types import Array, Basis


def zero(x: Float[Array, "n d"]) -> Float[Array, "n p"]:
    """No columns, so the trend or rho is 0.

    Args:
        x: points (n, d).

    Returns:
        (n, 0).
    """
    return x[:, :0]


def constant(x: Float[Array, "n d"]) -> Float[Array, "n p"]:
    """One column of ones.

    Args:
        x: points (n, d).

    Returns:
        (n, 1).
    """
    return (np if isinstance(x, np.ndarray) else jnp).ones((x.shape[0], 1), x.dtype)


def linear(x: Float[Array, "n d"]) -> Float[Array, "n p"]:
    """A column of ones, and then each input.

    Args:
        x: points (n, d).

    Returns:
        (n, 1 + d).
    """
    return _side_by_side(constant(x), x)


def quadratic(x: Float[Array, "n d"]) -> Float[Array, "n p"]:
    """1, each input, then each product x_i x_j with i <= j, ordered by i and then j.

    Args:
        x: points (n, d).

    Returns:
        (n, 1 + d + d (d + 1) / 2).
    """
    first, second = np.triu_indices(x.shape[1])
    return _side_by_side(linear(x), x[:, first] * x[:, second])


BASES: dict[str, Basis] = {
    "zero": zero,
    "constant": constant,
    "linear": linear,
    "quadratic": quadratic,
}


def _side_by_side(left: Array, right: Array) -> Array:
    return (np if isinstance(right, np.ndarray) else jnp).hstack([left, right])
