"""Several outputs as fixed combinations of independent one-output models, the parts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmfgp._data.scalars import level_index
from jaxmfgp._math.types import Array, Moments
from jaxmfgp._posterior.posterior import Posterior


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
