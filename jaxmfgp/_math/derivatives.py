"""Observations of a function's derivatives, by forward-mode autodiff of that function.

A level with gradients observes its function at n points, and k of its derivatives at g of those.
Differentiation is linear, so each mean, covariance and basis at these n + k g observations is the
usual function of the points, followed by its derivatives. No formula is needed for any kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxmfgp._math.types import Array


class Derivatives(NamedTuple):
    """Anything that depends on g points, with its derivatives along k inputs.

    Attributes:
        at: the points themselves, (g, d), or a pytree of what was computed from them.
        tangents: its derivatives, with a further leading axis of k.
    """

    at: Any
    tangents: Any

    def through(self, function: Callable[[Any], Any]) -> "Derivatives":
        """The function's result and its derivatives. Each point must only affect its own part."""

        def along(tangent: Any) -> tuple[Any, Any]:
            return jax.jvp(function, (self.at,), (tangent,))

        return Derivatives(*jax.vmap(along, out_axes=(None, 0))(self.tangents))


def observed(
    function: Callable[[Any], Array], points: Any, derivatives: Derivatives | None, axis: int = 0
) -> Array:
    """The function at the points, and then each of its derivatives at theirs, along one axis."""
    if derivatives is None:
        return function(points)
    slopes = derivatives.through(function).tangents
    return followed_by(function(points), slopes, axis)


def followed_by(values: Array, slopes: Array, axis: int = 0) -> Array:
    """The values, and then each input's derivatives in turn, along the axis of their points."""
    return jnp.concatenate(
        [values, jax.lax.collapse(jnp.moveaxis(slopes, 0, axis), axis, axis + 2)], axis
    )


def observed_pairs(
    function: Callable[[Any, Any], Array],
    left: tuple[Any, Derivatives | None],
    right: tuple[Any, Derivatives | None],
) -> Array:
    """Like `observed`, for a covariance function. Each side has its points and its derivatives."""
    return observed(lambda a: observed(lambda b: function(a, b), *right, axis=1), *left)


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of each entry of its broadcast arguments, cheap to differentiate and to compile.

    Autodiff would carry all k² pairs of directions through each of its steps, and again for each
    use of the result. Here it finds the slope once, and only the last product is repeated.
    """

    def slope(i: int, *arguments: Array) -> Array:
        def along(x: Array) -> Array:
            return function(*arguments[:i], x, *arguments[i + 1 :])

        return jax.jvp(along, (arguments[i],), (jnp.ones_like(arguments[i]),))[1]

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
        moved = (i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        terms = (elementwise(partial(slope, i))(*primals) * tangents[i] for i in moved)
        return (value := wrapped(*primals)), sum(terms, jnp.zeros_like(value))

    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))  # which hides any defaults
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
