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
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.cokriging import Chain
from jaxmfgp._posterior.predictive import Predictive


class Mixing(NamedTuple):
    """Its methods take the parts on the last axis. NumPy in gives NumPy out."""

    loadings: Float[Array, "parts m"] | None  # None where each part is an output
    offsets: Float[Array, "levels m"]
    missed: Float[Array, "levels m"]  # the variance of what the parts leave out of the function

    @property
    def output_shape(self) -> tuple[int, ...]:
        """One output has no axis of its own."""
        count = self.offsets.shape[1]
        return (count,) if count > 1 else ()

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

    _chains: tuple[Chain, ...]  # of each part
    _mixing: Mixing | None  # None if the one part is the whole model

    def __getstate__(self) -> dict[str, Any]:
        return jax.device_get(vars(self))  # a JAX array would come back as float32

    @partial(jax.jit, static_argnames="level")
    def mean(self, x: Array, *, level: int = -1) -> Array:
        """The mean.

        Args:
            x: points (n, d), or one point (d,).
            level: from 0, the cheapest; -1 is the top. Levels above it have no say.

        Returns:
            (n,), or a scalar for one point.
        """
        parts = [self._moments(chain, x, level).mean for chain in self._chains]
        return self._mixed(Mixing.mean, parts, _shape(x), level)

    @partial(jax.jit, static_argnames="level")
    def variance(self, x: Array, *, level: int = -1) -> Array:
        """The variance, without the noise of a run.

        Args:
            x: points (n, d), or one point (d,).
            level: from 0, the cheapest; -1 is the top. Levels above it have no say.

        Returns:
            (n,), or a scalar for one point.
        """
        parts = [self._moments(chain, x, level).variance for chain in self._chains]
        return self._mixed(Mixing.variance, parts, _shape(x), level)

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
        return self._between(a, b, (level, level), given=level)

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
        return self._between(a, b, levels, given=-1)

    def _moments(self, chain: Chain, x: Array, level: int) -> Predictive:
        return predictive.moments(_up_to(chain, level), self._points(x))

    def _mixed(self, mix: Any, parts: list[Array], shape: tuple[int, ...], level: int) -> Array:
        """A mean or a variance, from that of each part."""
        if self._mixing is None:
            return parts[0].reshape(shape)
        by_output = mix(self._mixing, jnp.stack(parts, -1), level)
        return by_output.reshape(shape + self._mixing.output_shape)

    def _between(self, a: Array, b: Array, levels: tuple[int, int], given: int) -> Array:
        """Given the data of the levels up to that one."""
        first, second = (level_index(level, len(self._chains[0])) for level in levels)
        left, right, shape = self._points(a), self._points(b), _shape(a) + _shape(b)
        parts = [
            predictive.covariance(_up_to(chain, given), (first, left), (second, right))
            for chain in self._chains
        ]
        if self._mixing is None:
            return parts[0].reshape(shape)
        is_same = (left[:, None] == right[None]).all(2) & (first == second)
        by_output = self._mixing.covariance(jnp.stack(parts, -1), is_same, first)
        return by_output.reshape(self._mixing.output_shape + shape)

    def _points(self, x: Array) -> Array:
        x, d = as_float64(x), self._chains[0][0].n_inputs
        if x.ndim not in (1, 2) or x.shape[-1] != d:
            raise ValueError(f"x has shape {x.shape}; pass (n, {d}), or ({d},) for one point.")
        return x.reshape(-1, d)


def _shape(x: Array) -> tuple[int, ...]:
    return jnp.asarray(x).shape[:-1]


def _up_to(chain: Chain, level: int) -> Chain:
    return chain[: level_index(level, len(chain)) + 1]
