"""The fitted chain as a pytree for the user's own transformations."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmfgp._checks.scalars import level_index
from jaxmfgp._math.shapes import as_float64
from jaxmfgp._math.types import Array, Moments
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.old_pickles import upgraded_level


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """A model's latent posterior, in the user's units. Get it from `model.posterior`.

    It is a pytree, and its methods work under `jit`, `grad` and `vmap`; they need float64 on.
    Points are (n, d), or (d,) for one point, whose axis the result then lacks. A level's posterior
    rests on its own data and that of the levels below.
    """

    _chain: Chain

    def __getstate__(self) -> dict[str, Any]:
        return jax.device_get(vars(self))  # a JAX array would come back as float32

    def __setstate__(self, state: dict[str, Chain]) -> None:
        (chain,) = state.values()  # older pickles have it under another name
        object.__setattr__(self, "_chain", tuple(map(upgraded_level, chain)))

    @partial(jax.jit, static_argnames="level")
    def mean(self, x: Array, *, level: int = -1) -> Array:
        """The mean at each point."""
        return predictive.moments(self._up_to(level), self._points(x)).mean.reshape(_shape(x))

    @partial(jax.jit, static_argnames="level")
    def variance(self, x: Array, *, level: int = -1) -> Array:
        """The variance at each point."""
        return predictive.moments(self._up_to(level), self._points(x)).variance.reshape(_shape(x))

    @partial(jax.jit, static_argnames="level")
    def covariance(self, a: Array, b: Array, *, level: int = -1) -> Array:
        """The covariance of each point of `a` with each point of `b`."""
        return self._between(self._up_to(level), a, b, (level, level))

    @partial(jax.jit, static_argnames="level")
    def moments(self, x: Array, *, level: int = -1) -> Moments:
        """The mean and the covariance, as `likelihoods.recursive` and `em.e_step` take them."""
        return Moments(self.mean(x, level=level), self.covariance(x, x, level=level))

    @partial(jax.jit, static_argnames="levels")
    def cross_covariance(self, a: Array, b: Array, *, levels: tuple[int, int]) -> Array:
        """The covariance of `levels[0]` at `a` with `levels[1]` at `b`, given all levels' data."""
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
