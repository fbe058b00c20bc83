"""A model's posterior as a pytree, for the user's own transformations.

Several outputs are fixed combinations of independent one-output models, the parts.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._data.scalars import level_index
from jaxmfgp._math.types import Array, Moments, as_float64
from jaxmfgp._model.saving.old_pickles import upgraded_level
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.cokriging import Chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """A model's posterior of the noise-free function, for JAX. Get it from `model.posterior`.

    It is a pytree, and its methods work under `jit`, `grad`, `vmap` and `jax.export`. All is in the
    units of the data. A category is given by its position in `model.categories`. For one point
    (d,), the result lacks that axis. With m outputs, means and variances are (n, m), and
    covariances are (m, a, b).

    Its methods raise a `ValueError` if float64 is off, or if the points have the wrong shape.

    >>> import jax, numpy as np, jaxmfgp as mf
    >>> posterior = mf.fit(mf.problems.sine.sample((80, 10), seed=1)).posterior
    >>> with jax.enable_x64():
    ...     jax.grad(posterior.mean)(np.array([0.5])).shape
    (1,)
    """

    _chain: Chain

    def __getstate__(self) -> dict[str, Any]:
        return jax.device_get(vars(self))  # a JAX array would come back as float32

    def __setstate__(self, state: dict[str, Chain]) -> None:
        (chain,) = state.values()  # older pickles have it under another name
        object.__setattr__(self, "_chain", tuple(map(upgraded_level, chain)))

    @partial(jax.jit, static_argnames="level")
    def mean(self, x: Array, *, level: int = -1) -> Array:
        """The mean.

        Args:
            x: points (n, d), or one point (d,).
            level: from 0, the cheapest; -1 is the top. Levels above it have no say.

        Returns:
            (n,), or a scalar for one point.
        """
        return predictive.moments(self._up_to(level), self._points(x)).mean.reshape(_shape(x))

    @partial(jax.jit, static_argnames="level")
    def variance(self, x: Array, *, level: int = -1) -> Array:
        """The variance, without the noise of a run.

        Args:
            x: points (n, d), or one point (d,).
            level: from 0, the cheapest; -1 is the top. Levels above it have no say.

        Returns:
            (n,), or a scalar for one point.
        """
        return predictive.moments(self._up_to(level), self._points(x)).variance.reshape(_shape(x))

    @partial(jax.jit, static_argnames="level")
    def covariance(self, a: Array, b: Array, *, level: int = -1) -> Array:
        """The covariance between two sets of points.

        Args:
            a: points (n, d), or one point (d,).
            b: points (m, d), or one point (d,).
            level: from 0, the cheapest; -1 is the top. Levels above it have no say.

        Returns:
            (n, m).
        """
        return self._between(self._up_to(level), a, b, (level, level))

    @partial(jax.jit, static_argnames="level")
    def moments(self, x: Array, *, level: int = -1) -> Moments:
        """The mean and the covariance, as `likelihoods.recursive` and `em.e_step` take them.

        Args:
            x: points (n, d).
            level: from 0, the cheapest; -1 is the top. Levels above it have no say.

        Returns:
            `Moments`, of shapes (n,) and (n, n).
        """
        return Moments(self.mean(x, level=level), self.covariance(x, x, level=level))

    @partial(jax.jit, static_argnames="levels")
    def cross_covariance(self, a: Array, b: Array, *, levels: tuple[int, int]) -> Array:
        """The covariance between two levels, given the data of all levels.

        Args:
            a: points (n, d), at the first of the levels.
            b: points (m, d), at the second.
            levels: the two, each from 0, the cheapest.

        Returns:
            (n, m).
        """
        return self._between(self._chain, a, b, levels)

    def _between(self, chain: Chain, a: Array, b: Array, levels: tuple[int, int]) -> Array:
        left, right = (
            (level_index(level, len(self._chain)), self._points(x))
            for x, level in zip((a, b), levels, strict=True)
        )
        matrix = predictive.covariance(chain, left, right)
        return matrix.reshape(_shape(a) + _shape(b))

    def _up_to(self, level: int) -> Chain:
        return self._chain[: level_index(level, len(self._chain)) + 1]

    def _points(self, x: Array) -> Array:
        x, d = as_float64(x), self._chain[0].n_inputs
        if x.ndim not in (1, 2) or x.shape[-1] != d:
            raise ValueError(f"x has shape {x.shape}; pass (n, {d}), or ({d},) for one point.")
        return x.reshape(-1, d)


def _shape(x: Array) -> tuple[int, ...]:
    return jnp.asarray(x).shape[:-1]


class Mixing(NamedTuple):
    """Its methods take the parts on the last axis. NumPy in gives NumPy out."""

    loadings: Float[Array, "parts m"] | None  # None where each part is an output
    offsets: Float[Array, "levels m"]
    missed: Float[Array, "levels m"]  # the variance of what the parts leave out of the function

    def linear(self, parts: Array) -> Array:
        return parts if self.loadings is None else parts @ self.loadings

    def quadratic(self, parts: Array) -> Array:
        return parts if self.loadings is None else parts @ self.loadings**2

    def mean(self, parts: Array, level: int) -> Any:
        return self.linear(parts) + self.offsets[level][(None,) * (parts.ndim - 1)]

    def variance(self, parts: Array, level: int) -> Any:
        return self.quadratic(parts) + self.missed[level][(None,) * (parts.ndim - 1)]

    def covariance(self, parts: Array, is_same_point: Array, level: int) -> Array:
        """Each output's own, outputs first. What is missed is independent between points."""
        missed = is_same_point[..., None] * self.missed[level][(None,) * is_same_point.ndim]
        total = self.quadratic(parts) + missed
        return total.transpose(-1, *range(total.ndim - 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class MixedPosterior:
    """`Posterior` for m outputs: means and variances are (n, m), and covariances (m, a, b)."""

    _parts: tuple[Posterior, ...]
    _mixing: Mixing

    def mean(self, x: Array, *, level: int = -1) -> Array:
        """The mean at each point."""
        return self._mixing.mean(self._each("mean", x, level=level), level)

    def variance(self, x: Array, *, level: int = -1) -> Array:
        """The variance at each point."""
        return self._mixing.variance(self._each("variance", x, level=level), level)

    def covariance(self, a: Array, b: Array, *, level: int = -1) -> Array:
        """Each output's covariance between each point of `a` and each point of `b`."""
        parts = self._each("covariance", a, b, level=level)
        return self._mixing.covariance(parts, _is_same(a, b).reshape(parts.shape[:-1]), level)

    def cross_covariance(self, a: Array, b: Array, *, levels: tuple[int, int]) -> Array:
        """Likewise between `levels[0]` at `a` and `levels[1]` at `b`, given all levels' data."""
        parts = self._each("cross_covariance", a, b, levels=levels)
        first, second = (level_index(k, len(self._mixing.offsets)) for k in levels)
        is_same = _is_same(a, b).reshape(parts.shape[:-1]) & (first == second)
        return self._mixing.covariance(parts, is_same, first)

    def _each(self, method: str, *points: Array, **options: object) -> Array:
        return jnp.stack([getattr(part, method)(*points, **options) for part in self._parts], -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class OutputPosterior:
    """The posterior of one output of a field, with the methods and the shapes of `Posterior`."""

    _mixed: MixedPosterior

    def mean(self, x: Array, *, level: int = -1) -> Array:
        return self._mixed.mean(x, level=level)[..., 0]

    def variance(self, x: Array, *, level: int = -1) -> Array:
        return self._mixed.variance(x, level=level)[..., 0]

    def covariance(self, a: Array, b: Array, *, level: int = -1) -> Array:
        return self._mixed.covariance(a, b, level=level)[0]

    def moments(self, x: Array, *, level: int = -1) -> Moments:
        return Moments(self.mean(x, level=level), self.covariance(x, x, level=level))

    def cross_covariance(self, a: Array, b: Array, *, levels: tuple[int, int]) -> Array:
        return self._mixed.cross_covariance(a, b, levels=levels)[0]


def _is_same(a: Array, b: Array) -> Array:
    return (jnp.atleast_2d(jnp.asarray(a))[:, None] == jnp.atleast_2d(jnp.asarray(b))[None]).all(2)
