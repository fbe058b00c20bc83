"""Quantiles of the predictive distribution itself: a mixture over the draws, transformed back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._posterior.predictive import Mixture

_CHUNK_ROWS = 4096
_KEPT_CHUNKS = 3  # of about 6 MB each, so that further intervals need no second prediction


@dataclass(frozen=True, eq=False)
class Distribution:
    """Each draw's moments are computed on demand, since they are far larger than a prediction."""

    mixture_at: Callable[[np.ndarray], Mixture]
    x: np.ndarray
    output: OutputTransform | None

    def quantiles(self, probabilities: np.ndarray, noisy: bool) -> np.ndarray:
        """(probabilities, rows)."""
        chunks = []
        for mixture in self._mixtures():
            means, deviations = _components(mixture, noisy)
            latent = np.array([_quantile(means, deviations, p) for p in probabilities])
            chunks.append(self._to_users_units(mixture, noisy)(latent))
        return np.hstack(chunks)

    def normal_scores(self, values: np.ndarray, noisy: bool) -> np.ndarray:
        """The standard normal's quantile at each value's own cumulative probability."""
        chunks = []
        for start, mixture in zip(self._starts, self._mixtures(), strict=True):
            means, deviations = _components(mixture, noisy)
            latent = observed = values[start : start + _CHUNK_ROWS]
            if self.output is not None:
                to_users_units = self._to_users_units(mixture, noisy)
                lower, upper = (means - 9 * deviations).min(1), (means + 9 * deviations).max(1)
                for _ in range(50):
                    latent = (lower + upper) / 2
                    is_short = to_users_units(latent) < observed
                    lower, upper = np.where(is_short, [latent, upper], [lower, latent])
            chunks.append(_normal_scores(latent, means, deviations))
        return np.concatenate(chunks)

    @property
    def _starts(self) -> range:
        return range(0, max(len(self.x), 1), _CHUNK_ROWS)

    @cached_property
    def _kept(self) -> list[Mixture]:
        return [*map(self._chunk, self._starts[:_KEPT_CHUNKS])]

    def _chunk(self, start: int) -> Mixture:
        return self.mixture_at(self.x[start : start + _CHUNK_ROWS])

    def _mixtures(self) -> Iterator[Mixture]:
        yield from self._kept
        yield from map(self._chunk, self._starts[_KEPT_CHUNKS:])

    def _to_users_units(self, mixture: Mixture, noisy: bool) -> Callable[[np.ndarray], Any]:
        """The increasing map from a quantile of the latent mixture to that in the user's units."""
        if self.output is None:
            return np.asarray
        if not noisy:
            return partial(self.output.expected, noise_variance=mixture.noise_variances.mean(1))
        if mixture.added_noise is None or not mixture.added_noise.any():
            return self.output.inverse
        return partial(_with_added_noise, self.output, mixture, _medians(self.output, mixture))


def _medians(output: OutputTransform, mixture: Mixture) -> Any:
    return output.inverse(_quantile(*_components(mixture, True), 0.5))


def _with_added_noise(
    output: OutputTransform, mixture: Mixture, medians: np.ndarray, latent: np.ndarray
) -> np.ndarray:
    """The quantiles of the function and of the noise combine as those of two Gaussians would.

    That is exact where either one dominates, or where the transform is nearly linear.
    """
    scores = _normal_scores(latent, *_components(mixture, True)).clip(-9, 9)
    of_noise = scores * np.sqrt(np.asarray(mixture.added_noise))
    return medians + np.sign(scores) * np.hypot(output.inverse(latent) - medians, of_noise)


def _normal_scores(latent: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return ndtri(ndtr((latent[..., None] - means) / deviations).mean(-1))


def _components(mixture: Mixture, noisy: bool) -> tuple[np.ndarray, np.ndarray]:
    variances = mixture.variances + noisy * mixture.noise_variances
    return np.asarray(mixture.means), np.sqrt(variances + 1e-300)


def _quantile(means: np.ndarray, deviations: np.ndarray, probability: float) -> np.ndarray:
    """Newton's method on the normal score, which is nearly linear, kept inside a bracket."""
    if probability > 0.5:  # the lower tail has the digits
        return -_quantile(-means, deviations, 1 - probability)
    target = ndtri(probability)
    by_draw = means + target * deviations
    lower, upper, guess = by_draw.min(1), by_draw.max(1), by_draw.mean(1)
    live = np.flatnonzero(lower < upper)
    for _ in range(100):
        scores = (guess[live, None] - means[live]) / deviations[live]
        with np.errstate(all="ignore"):  # between far components; the bracket then takes over
            reached = ndtri(ndtr(scores).mean(1))
            slope = (np.exp((reached[:, None] ** 2 - scores**2) / 2) / deviations[live]).mean(1)
            newton = guess[live] + (target - reached) / slope
        lower[live] = np.where(reached < target, guess[live], lower[live])
        upper[live] = np.where(reached < target, upper[live], guess[live])
        is_inside = (lower[live] <= newton) & (newton <= upper[live])
        guess[live] = np.where(is_inside, newton, (lower[live] + upper[live]) / 2)
        live = live[~is_inside | (np.abs(reached - target) > 1e-5)]
        if not len(live):
            break
    return guess
