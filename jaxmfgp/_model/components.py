"""Reduce a field of outputs to a few patterns that all levels share, and measure what they miss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmfgp._model.posterior import Mixing

MOST_PARTS = 16
_ROWS = 300  # of each level, for finding the patterns
_FOLDS = 10


class Components(NamedTuple):
    """A level's row is its offset, plus its scores times the loadings, plus a leftover."""

    loadings: np.ndarray  # (k, m); orthonormal once divided by `scales`
    scales: np.ndarray  # (m,)
    offsets: np.ndarray  # (levels, m)
    leftovers: tuple[np.ndarray, ...]  # each level's (rows, m), of rows that were held out
    noise_shares: np.ndarray  # (levels,), of the leftovers' variance

    def scores(self, z: np.ndarray, level: int | np.ndarray) -> np.ndarray:
        return (z - self.offsets[level]) / self.scales @ (self.loadings / self.scales).T

    def of(self, output: int) -> "Components":
        loadings, scales, offsets, *leftovers = (
            a[..., [output]] for a in (*self[:3], *self.leftovers)
        )
        return Components(loadings, scales, offsets, tuple(leftovers), self.noise_shares)

    @property
    def leftover_variances(self) -> np.ndarray:
        return np.array([np.mean(rows**2, axis=0) for rows in self.leftovers])

    @property
    def mixing(self) -> Mixing:
        missed = self.leftover_variances * (1 - self.noise_shares[:, None])
        return Mixing(self.loadings, self.offsets, missed)

    def missed_share(self, z: np.ndarray, level: int) -> float:
        """Of the variance of a level's outputs, on their scales."""
        total = np.sum(z.var(0) / self.scales**2)
        return float(np.sum(self.mixing.missed[level] / self.scales**2) / (total or 1.0))


def find(
    tables: Sequence[np.ndarray], count: int | None, known_noise: Sequence[float | None], seed: int
) -> Components:
    """Principal components of the levels' centred outputs, with each level weighted equally.

    Each output is divided by its standard deviation first, if the components then reconstruct
    held-out rows better. That is ruled out by a known noise: it is one variance for all outputs,
    and the scores inherit it only if the outputs keep a common scale.
    """
    rng = np.random.default_rng(seed)
    samples = [z[np.sort(rng.permutation(len(z))[:_ROWS])] for z in tables]
    spreads = np.sqrt(np.mean([z.var(0) for z in samples], axis=0))
    varies = spreads > 1e-12 * np.abs(samples[-1]).max(0)
    choices = [np.ones(len(spreads))]
    if not any(known_noise) and varies.any():
        choices.append(np.where(varies, spreads, spreads[varies].min()))
    reductions = [(scales, *_reduced(samples, scales, count)) for scales in choices]

    def harm(reduction: tuple[np.ndarray, np.ndarray, list[np.ndarray]]) -> float:
        squares = np.mean(reduction[2][-1] ** 2, axis=0)[varies]
        return float(squares.sum() * np.sum(squares / spreads[varies] ** 2))

    scales, loadings, leftovers = min(reductions, key=harm)
    shares = [
        _noise_share(rows, scales, noise) * (1 - 1 / len(z))  # the offset keeps some of the noise
        for rows, z, noise in zip(leftovers, tables, known_noise, strict=True)
    ]
    offsets = np.array([z.mean(0) for z in tables])
    return Components(loadings, scales, offsets, tuple(leftovers), np.array(shares))


def _reduced(
    tables: Sequence[np.ndarray], scales: np.ndarray, count: int | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The loadings, and each level's leftovers. The work is done in the span of the rows."""
    centred = [(z - z.mean(0)) / scales for z in tables]
    span, triangle = np.linalg.qr(np.vstack(centred).T)
    levels = np.split(triangle.T, np.cumsum([len(z) for z in tables])[:-1])
    axes = _principal_axes(levels, count or MOST_PARTS)
    leftovers = [np.empty_like(rows) for rows in levels]
    for fold in range(_FOLDS):
        # A few rows span their own directions exactly, so only held-out ones show what is missed.
        out = [np.arange(len(rows)) % _FOLDS == fold for rows in levels]
        kept = [rows[~is_out] for rows, is_out in zip(levels, out, strict=True)]
        others = _principal_axes(kept, len(axes))
        for rows, is_out, rest, leftover in zip(levels, out, kept, leftovers, strict=True):
            held = rows[is_out] - rest.mean(0)
            leftover[is_out] = held - held @ others.T @ others
    return _varimax(axes @ span.T) * scales, [
        _typical(table) @ span.T * scales for table in leftovers
    ]


def _principal_axes(levels: Sequence[np.ndarray], most: int) -> np.ndarray:
    rows = np.vstack([(table - table.mean(0)) / np.sqrt(len(table)) for table in levels])
    energies, axes = np.linalg.eigh(rows.T @ rows)
    count = np.clip(np.count_nonzero(energies > 1e-12 * energies[-1]), 1, most)
    return axes.T[::-1][:count]


def _varimax(axes: np.ndarray) -> np.ndarray:
    """Kaiser's rotation. Local patterns have simpler scores than principal ones do."""
    rotation, reached = np.eye(len(axes)), 0.0
    for _ in range(50):
        turned = rotation @ axes
        squares = turned**2
        left, sizes, right = np.linalg.svd(turned * (squares - squares.mean(1)[:, None]) @ axes.T)
        if sizes.sum() <= reached * (1 + 1e-4):
            break
        rotation, reached = left @ right, sizes.sum()
    turned = rotation @ axes
    return turned * np.where(turned.sum(1) < 0, -1, 1)[:, None]


def _typical(leftovers: np.ndarray) -> np.ndarray:
    """The leftovers without outlying rows, which would widen every interval."""
    sizes = np.linalg.norm(leftovers, axis=1)
    return leftovers[sizes <= 10 * np.median(sizes)]


def _noise_share(leftovers: np.ndarray, scales: np.ndarray, known: float | None) -> float:
    """The share of the leftovers that is noise, rather than patterns that were missed.

    Noise favours no direction, and is uncorrelated between neighbouring outputs.
    """
    if not (variance := np.mean(leftovers**2)):
        return 0.0
    if known is not None:
        return min(known / variance, 1.0)
    rows = leftovers / scales
    energies = np.linalg.eigvalsh(rows @ rows.T)[::-1][: rows.shape[1]]
    carried = np.sum(rows[:, 1:] * rows[:, :-1]) / np.sum(rows**2)
    return float(np.clip(min(np.median(energies) / energies.mean(), 1 - carried), 0, 1))
