"""Summarise a large lowest level by inducing points: choose them, and stream the rows past them."""

from functools import partial

import jax
import numpy as np

from jaxmfgp._covariance.covariance import Covariance
from jaxmfgp._covariance.glue import covariance_of
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._math.linalg import JITTER
from jaxmfgp._math.types import Array, Points, Scalar, Values, Vector
from jaxmfgp._posterior import chain, predictive
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, in_chunks, padded
from jaxmfgp._runtime.progress import tick
from jaxmfgp._solvers import variational as inducing

EXACT_ROWS = 5000
MAX_POINTS = 1536
_POOL_ROWS = 8192


def is_used(lowest: LevelData, settings: Settings) -> bool:
    if settings.approximation == "auto":
        return lowest.size > EXACT_ROWS or settings.n_inducing is not None
    return settings.approximation == "inducing"


def choose(
    level: LevelData, params: Values, size: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Pick rows greedily, each where the others explain least: a pivoted Cholesky factorisation.

    Without a `size`, stop once what is unexplained is small beside the posterior's own variance.
    """
    limit = min(size or MAX_POINTS, len(level))
    pool = level.x[rng.permutation(len(level))[: max(_POOL_ROWS, 2 * limit)]]
    noise = params["noise_variance"] + level.known_noise.mean()
    factor, chosen = np.empty((limit, len(pool))), list[int]()
    arguments = covariance_of(level), params, pool
    unexplained = np.array(programs.run(_variance, *arguments))
    for m in range(limit):
        pivot = int(unexplained.argmax())
        is_enough = size is None and unexplained.mean() < 0.02 * noise * m / len(level)
        if m and (is_enough or unexplained[pivot] < JITTER * params["variance"]):
            break
        column = np.asarray(programs.run(_column, *arguments, pool[pivot]))
        factor[m] = (column - factor[:m, pivot] @ factor[:m]) / np.sqrt(unexplained[pivot])
        unexplained -= factor[m] ** 2
        chosen.append(pivot)
        tick("choosing inducing points")
    return pool[chosen]


def condition(
    level: LevelData,
    params: Values,
    points: np.ndarray,
    integrate_trend: bool,
    chunk_rows: int = 2048,
) -> tuple[LevelPosterior, Array]:
    """The layer and the collapsed bound, in memory that does not grow with the rows."""
    size, form = bucket(len(points)), covariance_of(level)
    mask, points = padded(np.ones(len(points)), size), padded(points, size, repeat=True)
    whitener = programs.run(inducing.whitener_of, form, params, points, mask, rows=size)
    width = size + len(params["trend_coefs"]) + 1
    sums = inducing.Sums(np.zeros((width, width)), *np.zeros(3))
    for start in range(0, len(level), chunk_rows):
        take = np.arange(start, min(start + chunk_rows, len(level)))
        rows = level.rows(take=take, size=chunk_rows)
        jax.block_until_ready(sums)  # or every chunk would queue up in memory
        sums = programs.run(inducing.add_rows, sums, form, params, points, whitener, rows)
        tick("streaming level 0")
    arguments = (
        sums,
        form,
        level.bases,
        params,
        points,
        whitener,
        level.trend.whitener,
        integrate_trend,
    )
    return programs.run(inducing.condition, *arguments, rows=size)


def residuals(level: LevelData, layers: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Each row's error, and the standard deviation that is expected of it."""
    mean, variance = in_chunks(partial(programs.run, _mean_and_variance, layers), level.x, 2048)
    return level.z - mean, np.sqrt(variance)


def _mean_and_variance(layers: Chain, x: Points) -> tuple[Vector, Vector]:
    latent = chain.predict(layers, x)
    return latent.mean, latent.variance + predictive.noise_variances(layers[0], x)[0]


def coarseness_warnings(level: LevelData, layer: LevelPosterior, count: int) -> tuple[str, ...]:
    """Say so if the points miss a share of the process that matters beside the noise."""
    probes = level.x[np.random.default_rng(0).integers(len(level), size=2048)]
    missed = float(programs.run(_missed_variance, layer, probes))
    noise = float(np.asarray(layer.draws["noise_variance"])[0]) + level.known_noise.mean()
    if missed <= max(0.25 * noise, 1e-4 * level.spread**2):
        return ()
    return (
        f"{count} inducing points are too coarse for the fitted length scales: they miss a "
        f"standard deviation of {missed**0.5:.3g}, beside noise of {noise**0.5:.3g}, so level 0 "
        "loses detail and its intervals widen. Raise n_inducing, or fit a smaller region.",
    )


def _missed_variance(layer: LevelPosterior, x: Points) -> Scalar:
    covariance, params = layer.covariance, jax.tree.map(lambda leaf: leaf[0], layer.draws)
    white = layer.whitener[0] @ covariance.between(params, layer.support, x)
    return (covariance.variance(params, x) - (white**2).sum(0)).mean()


def _variance(covariance: Covariance, params: Values, x: Points) -> Vector:
    return covariance.variance(params, x)


def _column(covariance: Covariance, params: Values, x: Points, point: Array) -> Vector:
    return covariance.between(params, point[None], x)[0]
