"""Summarise a large lowest level by inducing points: choose them, and stream the rows past them."""

import jax
import numpy as np

from jaxmfgp._core import inducing
from jaxmfgp._core.chain import Layer
from jaxmfgp._core.densities import JITTER
from jaxmfgp._core.kernels import diagonal
from jaxmfgp._core.types import Array, Form, Params
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded
from jaxmfgp._runtime.precision import float64
from jaxmfgp._runtime.progress import tick

EXACT_ROWS = 5000
MAX_POINTS = 1536
_POOL_ROWS = 8192


def is_used(lowest: LevelData, settings: Settings) -> bool:
    if settings.approximation == "auto":
        return len(lowest) > EXACT_ROWS or settings.n_inducing is not None
    return settings.approximation == "inducing"


def choose(
    level: LevelData, params: Params, size: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Pick rows greedily, each where the others explain least: a pivoted Cholesky factorisation.

    Without a `size`, stop once what is unexplained is small beside the posterior's own variance.
    """
    limit = min(size or MAX_POINTS, len(level))
    pool = level.x[rng.permutation(len(level))[: max(_POOL_ROWS, 2 * limit)]]
    noise_ratio = (params.noise_variance + level.known_noise.mean()) / params.variance
    factor, chosen = np.empty((limit, len(pool))), list[int]()
    with float64():
        arguments = level.form, jax.device_put(pool), params.length_scales
        unexplained = np.array(programs.compiled(_diagonal)(*arguments))
        for m in range(limit):
            pivot = int(unexplained.argmax())
            is_enough = size is None and unexplained.mean() < 0.02 * noise_ratio * m / len(level)
            if m and (is_enough or unexplained[pivot] < JITTER):
                break
            column = np.asarray(programs.compiled(_column)(*arguments, pool[pivot]))
            factor[m] = (column - factor[:m, pivot] @ factor[:m]) / np.sqrt(unexplained[pivot])
            unexplained -= factor[m] ** 2
            chosen.append(pivot)
            tick("choosing inducing points")
    return pool[chosen]


def condition(
    level: LevelData,
    params: Params,
    points: np.ndarray,
    integrate_trend: bool,
    chunk_rows: int = 2048,
) -> tuple[Layer, Array]:
    """The layer and the collapsed bound, in memory that does not grow with the rows."""
    size, form = bucket(len(points)), level.form
    mask, points = padded(np.ones(len(points)), size), padded(points, size, repeat=True)
    whitener = programs.compiled(inducing.whitener_of)(form, params, points, mask)
    width = size + len(params.trend_coefs) + 1
    sums = inducing.Sums(np.zeros((width, width)), *np.zeros(3))
    for start in range(0, len(level), chunk_rows):
        take = np.arange(start, min(start + chunk_rows, len(level)))
        rows = level.rows(take=take, size=chunk_rows)
        jax.block_until_ready(sums)  # or every chunk would queue up in memory
        sums = programs.compiled(inducing.add_rows)(sums, form, params, points, whitener, rows)
        tick("streaming level 0")
    finish = programs.compiled(inducing.condition)
    return finish(sums, form, params, points, whitener, level.trend.whitener, integrate_trend)


def coarseness_warnings(level: LevelData, layer: Layer, count: int) -> tuple[str, ...]:
    """Say so if the points miss a share of the process that matters beside the noise."""
    probes = level.x[np.random.default_rng(0).integers(len(level), size=2048)]
    with float64():
        missed = float(programs.compiled(_missed_variance)(layer, probes))
    noise = float(np.asarray(layer.params.noise_variance)[0]) + level.known_noise.mean()
    if missed <= max(0.25 * noise, 1e-4 * level.spread**2):
        return ()
    return (
        f"{count} inducing points are too coarse for the fitted length scales: they miss a "
        f"standard deviation of {missed**0.5:.3g}, beside noise of {noise**0.5:.3g}, so level 0 "
        "loses detail and its intervals widen. Raise n_inducing, or fit a smaller region.",
    )


def _missed_variance(layer: Layer, x: Array) -> Array:
    variance, length_scales = layer.params.variance[0], layer.params.length_scales[0]
    white = layer.whitener[0] @ (variance * layer.form.kernel(layer.support, x, length_scales))
    return (variance * _diagonal(layer.form, x, length_scales) - (white**2).sum(0)).mean()


def _diagonal(form: Form, x: Array, length_scales: Array) -> Array:
    return diagonal(form.kernel, x, length_scales)


def _column(form: Form, x: Array, length_scales: Array, point: Array) -> Array:
    return form.kernel(point[None], x, length_scales)[0]
