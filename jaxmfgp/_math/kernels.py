"""Correlation functions."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from operator import add, mul
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._math.derivatives import elementwise
from jaxmfgp._math.linalg import squared_distances
from jaxmfgp._math.types import Array, Kernel, Points, as_points, shaped

Scales: TypeAlias = Float[Array, " d"]
Pairs: TypeAlias = Float[Array, "n m"]

# Below this squared distance a Matern kernel equals its Taylor expansion to float64's resolution,
# and the expansion, unlike the square root, has derivatives at zero.
NEAR = 1e-12
# Inputs that differ by less than this share of their size differ by rounding alone.
_ROUNDING = 4e-16


def _checked(a: Points, b: Points, length_scales: Scales) -> tuple[Points, Points, Scales]:
    a, b = as_points("a", a), as_points("b", b)
    if a.shape[1] != b.shape[1]:
        raise ValueError(f"a has {a.shape[1]} inputs and b has {b.shape[1]}; pass the same inputs.")
    return a, b, shaped("length_scales", length_scales, a.shape[1:])


def _scaled(a: Points, b: Points, length_scales: Scales) -> tuple[Points, Points]:
    a, b, length_scales = _checked(a, b, length_scales)
    origin = jax.lax.stop_gradient(a[:1].sum(0, keepdims=True))  # large offsets would cost digits
    return (a - origin) / length_scales[None], (b - origin) / length_scales[None]


def _exact_gaps(a: Points, b: Points, length_scales: Scales) -> Iterator[Pairs]:
    """For each input, (a - b) / length scale, which is exactly 0 where the points coincide.

    A kernel with a kink at 0 needs that, since the least gap there has a full slope. Optimised
    code may fuse a multiplication with a subtraction, so a / l - b / l need not be 0 where a = b.
    Nor need a - b, if the two were computed apart, as warped inputs are.
    """
    a, b, length_scales = _checked(a, b, length_scales)
    for i in range(a.shape[1]):
        gap = a[:, i, None] - b[None, :, i]
        coincide = jnp.abs(gap) <= _ROUNDING * jnp.abs(a[:, i, None])
        yield jnp.where(coincide, 0.0, gap) / length_scales[i]


@jax.jit
def squared_distance(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """r^2, the sum over the inputs of ((a - b) / length scale)^2, for each pair of points.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return squared_distances(*_scaled(a, b, length_scales))


@jax.jit
def distance(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """r, the root of `squared_distance`, with a finite gradient where points coincide.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    squared = reduce(add, (gap**2 for gap in _exact_gaps(a, b, length_scales)))
    coincide = squared < 1e-200  # the root's second derivative would overflow
    return jnp.where(coincide, 0.0, jnp.sqrt(jnp.where(coincide, 1.0, squared)))


@jax.jit
def gaussian(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """exp(-r^2 / 2): for very smooth functions.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return jnp.exp(-0.5 * squared_distance(a, b, length_scales))


@jax.jit
def matern52(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """(1 + s + s^2 / 3) exp(-s) with s = sqrt(5) r: for twice differentiable functions.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return _matern52(squared_distance(a, b, length_scales))


@elementwise
def _matern52(squared: Pairs) -> Pairs:
    s = math.sqrt(5) * jnp.sqrt(jnp.maximum(squared, NEAR))
    return jnp.where(squared <= NEAR, 1 - 5 / 6 * squared, (1 + s + s**2 / 3) * jnp.exp(-s))


@jax.jit
def matern32(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """(1 + s) exp(-s) with s = sqrt(3) r: for once differentiable functions.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return _matern32(squared_distance(a, b, length_scales))


@elementwise
def _matern32(squared: Pairs) -> Pairs:
    s = math.sqrt(3) * jnp.sqrt(jnp.maximum(squared, NEAR))
    return jnp.where(squared <= NEAR, 1 - 1.5 * squared, (1 + s) * jnp.exp(-s))


@jax.jit
def matern12(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """exp(-r): for rough, continuous functions.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return jnp.exp(-distance(a, b, length_scales))


@jax.jit
def matern52_product(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """The product of `matern52` over the inputs: for kinks that run along the axes.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return _product(*_scaled(a, b, length_scales), math.sqrt(5), lambda s: 1 + s + s**2 / 3)


@jax.jit
def matern32_product(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """The product of `matern32` over the inputs.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return _product(*_scaled(a, b, length_scales), math.sqrt(3), lambda s: 1 + s)


@jax.jit
def matern12_product(a: Points, b: Points, length_scales: Scales) -> Pairs:
    """The product of `matern12` over the inputs.

    Args:
        a: points (n, d).
        b: points (m, d).
        length_scales: (d,), in the inputs' units.

    Returns:
        (n, m).
    """
    return jnp.exp(-sum(map(jnp.abs, _exact_gaps(a, b, length_scales))))


def _product(a: Points, b: Points, rate: float, polynomial: Callable[[Pairs], Pairs]) -> Pairs:
    gaps = [jnp.abs(a[:, i, None] - b[None, :, i]) for i in range(a.shape[1])]
    s = [jnp.minimum(rate * gap, 1e3) for gap in gaps]
    # One exponential serves 16 inputs; more polynomials than that might overflow.
    groups = (s[start : start + 16] for start in range(0, len(s), 16))
    factors = (reduce(mul, map(polynomial, group), jnp.exp(-sum(group))) for group in groups)
    return reduce(mul, factors)


KERNELS: dict[str, Kernel] = {
    "gaussian": gaussian,
    "matern52": matern52,
    "matern32": matern32,
    "matern12": matern12,
    "matern52_product": matern52_product,
    "matern32_product": matern32_product,
    "matern12_product": matern12_product,
}


def kernel_name(kernel: Any) -> str | None:
    """None for a function of the user's."""
    return next((name for name, known in KERNELS.items() if known is kernel), None)


def name_or_function(kernel: Any) -> Any:
    return kernel_name(kernel) or kernel
