"""Predictions, computed in chunks so that memory does not grow with the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxmfgp._checks.scalars import probability_of
from jaxmfgp._core import chain, conditioning
from jaxmfgp._core.chain import Layer
from jaxmfgp._core.types import Array
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.padding import bucket, padded

_CHUNK_ENTRIES = 2**19
_FEW_ROWS = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """A level's posterior at n points.

    Attributes:
        mean: (n,).
        variance: (n,), of the latent function, without noise.
        noise_variance: of a new observation; the average where it was given per row.
        covariance: (n, n), latent; None unless asked for.
        mean_gradient: (n, d), by input; None unless asked for.
        variance_gradient: likewise.
    """

    mean: np.ndarray
    variance: np.ndarray
    noise_variance: float
    covariance: np.ndarray | None = None
    mean_gradient: np.ndarray | None = None
    variance_gradient: np.ndarray | None = None

    @property
    def sd(self) -> np.ndarray:
        """The latent standard deviation."""
        return np.sqrt(self.variance)

    def interval(
        self, probability: float = 0.95, *, noisy: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper ends: for the latent function or, with `noisy`, for a new observation."""
        deviation = np.sqrt(self.variance + (self.noise_variance if noisy else 0.0))
        half = ndtri((1 + probability_of(probability)) / 2) * deviation
        return self.mean - half, self.mean + half


def mean(layers: Sequence[Layer], x: Array) -> tuple[Array]:
    return (chain.predict(layers, x).mean,)


def mean_and_variance(layers: Sequence[Layer], x: Array) -> tuple[Array, Array]:
    return chain.predict(layers, x)[:2]


def gradients(layers: Sequence[Layer], x: Array) -> tuple[Array, Array]:
    # Rows are independent, so the gradient of a sum holds each row's own.
    return jax.jacrev(lambda x: tuple(part.sum() for part in mean_and_variance(layers, x)))(x)


def in_chunks(
    function: Callable[..., Any], layers: Sequence[Layer], x: np.ndarray
) -> list[np.ndarray]:
    """A function's per-row outputs. Chunks come in two sizes, so it compiles at most twice."""
    size = _FEW_ROWS if len(x) <= _FEW_ROWS else _chunk_rows(layers)
    results: list[np.ndarray] = []
    for start in range(0, max(len(x), 1), size):
        rows = x[start : start + size]
        chunk = padded(rows, size, repeat=len(rows) > 0)
        parts = jax.device_get(programs.run(function, layers, chunk))
        results = results or [np.empty((len(x), *part.shape[1:])) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + size] = part[: len(rows)]
    for result in results:
        if not np.isfinite(result).all():
            raise ValueError(
                f"The prediction for row {np.argwhere(~np.isfinite(result))[0, 0]} is not finite; "
                "keep to inputs where the model's kernels and bases are defined."
            )
    return results


def prepare(layers: Sequence[Layer]) -> None:
    """Compile the commonest prediction before it is needed."""
    chunk = np.zeros((_chunk_rows(layers), layers[0].support.shape[1]))
    programs.prepare(mean_and_variance, layers, chunk)


def _chunk_rows(layers: Sequence[Layer]) -> int:
    per_row = sum(layer.weights.size for layer in layers)
    return int(np.clip(2 ** (_CHUNK_ENTRIES // per_row).bit_length(), 64, 2048))


def covariance(layers: Sequence[Layer], x: np.ndarray, variance: np.ndarray) -> np.ndarray:
    n = len(x)
    if not n:
        return np.zeros((0, 0))
    full = programs.run(_covariance, layers, padded(x, bucket(n), repeat=True))
    matrix = np.asarray(full)[:n, :n].copy()
    np.fill_diagonal(matrix, variance)
    return matrix


def _covariance(layers: Sequence[Layer], x: Array) -> Array:
    return conditioning.moments(layers, x)[0].covariance
