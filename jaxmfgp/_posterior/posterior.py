"""The fitted chain as a pytree for the user's own transformations."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmfgp._data.scalars import level_index
from jaxmfgp._math.types import Array, Moments, as_float64
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.old_pickles import upgraded_level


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
        x, d = as_float64(x), self._chain[0].support.shape[1]
        if x.ndim not in (1, 2) or x.shape[-1] != d:
            raise ValueError(f"x has shape {x.shape}; pass (n, {d}), or ({d},) for one point.")
        return x.reshape(-1, d)


def _shape(x: Array) -> tuple[int, ...]:
    return jnp.asarray(x).shape[:-1]
