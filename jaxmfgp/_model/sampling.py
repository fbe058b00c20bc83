"""Samples from a posterior: as whole functions, or jointly at given points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dpstrf

from jaxmfgp._covariance.term import LevelBelow
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._math.types import Array, Points, Square, as_float64
from jaxmfgp._model.prediction import covariance_at
from jaxmfgp._model.state import State
from jaxmfgp._posterior import cokriging, pathwise, predictive
from jaxmfgp._posterior.cokriging import Chain, Evaluation, LevelPosterior
from jaxmfgp._posterior.pathwise import Paths
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._runtime.padding import bucket, padded

_TRACED_ROWS = 256


@jax.tree_util.register_static
@dataclass(frozen=True)
class SampleShape:
    count: int
    inputs: Inputs


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class FunctionSamples:
    """Functions drawn from a posterior, by `Model.sample_functions`.

    Call it on points (rows, d) for their values (n, rows), with a last axis for several outputs.
    A point has the same value in every call. Time is linear in the rows, and memory is bounded.

    It is a pytree. Under `jit`, `grad` and `vmap` it needs float64 on, takes categories as codes,
    and also takes one point (d,).
    """

    _parts: tuple[tuple[Chain, tuple[Paths, ...]], ...]
    _shape: SampleShape
    _loadings: Array | None = None  # of a field, (parts, m)
    _offsets: Array | None = None  # of a field, (n, m)

    def __call__(self, x: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in (x, *jax.tree.leaves(self))):
            return self._traced(as_float64(x))
        points = self._shape.inputs.coded("x", x, self._level)
        parts = [in_chunks(_by_row, chain, points, drawn)[0] for chain, drawn in self._parts]
        return self._mixed(np.stack(parts, -1).swapaxes(0, 1))

    def __getstate__(self) -> dict[str, Any]:
        return jax.device_get(vars(self))  # a JAX array would come back as float32

    def __len__(self) -> int:
        return self._shape.count

    def __repr__(self) -> str:
        names = ", ".join(self._shape.inputs.names)
        return f"<{len(self)} function(s) of {names}, drawn from level {self._level}>"

    @property
    def _level(self) -> int:
        return len(self._parts[0][0]) - 1

    @property
    def _width(self) -> int:
        return self._parts[0][0][0].n_inputs

    @jax.jit
    def _traced(self, x: Array) -> Array:
        if x.shape[-1:] != (d := self._width,) or x.ndim > 2:
            raise ValueError(f"x has shape {x.shape}; pass (n, {d}), or ({d},) for one point.")
        rows = x.reshape(-1, d)
        count = rows.shape[0]  # symbolic under `jax.export`, which rules out `len` and slices
        size = min(count, _TRACED_ROWS) if isinstance(count, int) else _TRACED_ROWS
        chunks = rows[jnp.arange((count + size - 1) // size * size) % count].reshape(-1, size, d)

        @jax.checkpoint  # so that a gradient's memory is bounded too
        def of_chunk(chunk: Array) -> Array:
            return jnp.stack([_by_row(chain, chunk, drawn)[0] for chain, drawn in self._parts], -1)

        parts = jax.lax.map(of_chunk, chunks)
        result = self._mixed(parts.reshape(-1, *parts.shape[2:])[jnp.arange(count)].swapaxes(0, 1))
        return result if x.ndim == 2 else result[:, 0]

    def _mixed(self, parts: Array) -> Array:
        parts = parts[: len(self)]
        if self._loadings is not None and self._offsets is not None:
            return parts @ self._loadings + self._offsets[:, None]
        return parts if len(self._parts) > 1 else parts[..., 0]


def _by_row(chain: Chain, x: Array, drawn: Sequence[Paths]) -> tuple[Array]:
    return (pathwise.values(chain, drawn, x).T,)


def samples(
    state: State, x: np.ndarray, count: int, level: int, seed: int, *, noisy: bool, may_mix: bool
) -> np.ndarray:
    """(count, rows) at coded points, in the user's units.

    If it `may_mix` and the level's intervals do, each sample comes from one of its parameter draws.
    Otherwise all come from one Gaussian with the mixture's moments.
    """
    levels, rng = state.chain(level), np.random.default_rng(seed)
    is_mixture = may_mix and state.fitted[level].description.has_mixture_intervals
    top, (distinct, copies) = levels[-1], np.unique(x, axis=0, return_inverse=True)
    check_memory("The covariance", len(distinct), 6, "ask for fewer points")
    added = float(predictive.added_noise(top))
    plain = predictive.untransformed(levels, float(top.known_noise) - added)
    draw = _from_mixture if is_mixture and top.n_draws > 1 and len(x) else gaussian_samples
    latent, noise, mean_noise = (a[..., copies.ravel()] for a in draw(plain, distinct, count, rng))
    if not noisy:
        return latent if top.output is None else np.asarray(top.output.expected(latent, mean_noise))
    observed = rng.normal(latent, np.sqrt(noise))
    if top.output is None:
        return observed
    return rng.normal(top.output.inverse(observed), np.sqrt(added))


def gaussian_samples(
    levels: Chain, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """The latent samples, the noise variance that goes with each, and its mean over the draws."""
    mean, variance, noise = in_chunks(predictive.moments, levels, x)
    values, vectors = np.linalg.eigh(covariance_at(levels, x, variance))
    white = rng.normal(size=(count, len(x))) * np.sqrt(values.clip(0))
    return mean + white @ vectors.T, noise, noise


def _from_mixture(
    levels: Chain, x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Like `gaussian_samples`. The work on the levels below is shared by all draws."""
    means, _, noise, _ = (per_row.T for per_row in in_chunks(predictive.mixture, levels, x))
    draws, n = rng.integers(len(means), size=count), len(x)
    shared = programs.run(_shared_by_draws, levels, padded(x, bucket(n), repeat=True))
    latent = means[draws]
    for draw in np.unique(draws):
        covariance = programs.run(_covariance_of_draw, levels[-1], *shared, draw)
        root = _root(np.asarray(covariance)[:n, :n])
        latent[draws == draw] += rng.normal(size=(np.sum(draws == draw), len(root))) @ root
    return latent, noise[draws], noise.mean(0)


def _shared_by_draws(levels: Chain, x: Points) -> tuple[Evaluation, list[LevelBelow]]:
    *lower, top = cokriging.predict(levels, x).evaluations
    between = cokriging.covariances(levels[:-1], cokriging.solved(levels[:-1], lower), lower)
    return top, cokriging.parents_at(levels[-1], (lower, lower), (1.0, 1.0), between)


def _covariance_of_draw(
    level: LevelPosterior, at: Evaluation, below: list[LevelBelow], draw: Array
) -> Square:
    def only(per_draw: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[draw][None], per_draw)

    level = level._replace(draws=only(level.draws), conditioned=level.conditioned.of_draw(draw))
    at = Evaluation(at.x, at.belongs, *only((at.rho, 0 * at.deviation, at.own)))
    return cokriging.next_covariance(level, cokriging.solved([level], [at])[0], at, below)


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R' R = covariance, which may be singular. A pivoted Cholesky is the fastest way."""
    factor, pivots, rank, _ = dpstrf(covariance)
    return np.triu(factor[:rank])[:, np.argsort(pivots)]
