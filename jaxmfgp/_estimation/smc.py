"""Tempered sequential Monte Carlo, from a standard normal prior to a posterior."""

from collections.abc import Callable
from itertools import cycle, islice

import numpy as np
from scipy.optimize import brentq

from jaxmfgp._errors import FitError
from jaxmfgp._runtime.scheduler import Job

_KEPT_SHARE = 0.5  # of the particles, as an effective sample size, at each rise in temperature
_MAX_STAGES = 60
# The moves after a new row take turns: each changes this share of the coordinates, by this stride.
_WARM_MOVES = [(0.15, 0.8), (0.4, 0.35)]
_N_WARM_MOVES = 8, 20  # the fewest and the most


def sample(
    log_likelihood: Callable[[np.ndarray], Job[np.ndarray]],
    size: int,
    count: int,
    max_moves: int,
    rng: np.random.Generator,
) -> Job[tuple[np.ndarray, float]]:
    """`count` equally weighted particles of `size` coordinates, shuffled, and the log-evidence.

    At each temperature the particles move until they have gone far enough, or `max_moves` times.
    """
    particles = rng.normal(size=(count, size))
    values = yield from log_likelihood(particles)
    if not np.isfinite(values).any():
        raise FitError(
            "No draw from the priors has a finite likelihood; change the priors, let the noise be "
            "estimated, or pass inference='plugin'."
        )
    temperature, stride, log_evidence = 0.0, 1.0, 0.0
    for stage in range(1, _MAX_STAGES + 1):
        rise = 1 - temperature if stage == _MAX_STAGES else _next_rise(values, 1 - temperature)
        is_last = rise == 1 - temperature
        temperature += rise
        weights = _weights(values, rise)
        log_evidence += float(rise * values.max() - np.log(count * weights.max()))
        centre, root = _gaussian_fit(particles, weights)
        chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(count)) / count)
        chosen = np.minimum(chosen, np.flatnonzero(weights)[-1])
        particles, values = particles[chosen], values[chosen]
        # Crank-Nicolson moves leave that Gaussian invariant, so long strides are often accepted.
        white, travelled = np.linalg.solve(root, (particles - centre).T).T, 0.0
        for _ in range(max_moves):
            new_white = np.sqrt(1 - stride**2) * white + stride * rng.normal(size=white.shape)
            proposals = centre + new_white @ root.T
            new_values = yield from log_likelihood(proposals)
            squares = particles**2 - proposals**2 + new_white**2 - white**2
            odds = temperature * (new_values - values) + squares.sum(1) / 2
            taken = -rng.exponential(size=count) < odds
            particles[taken], white[taken] = proposals[taken], new_white[taken]
            values[taken] = new_values[taken]
            travelled += taken.mean() * stride
            stride = min(stride * np.exp(2 * (taken.mean() - 0.3)), 1.0)
            if travelled > (1.5 if is_last else 0.7):
                break
        if is_last:
            break
    return rng.permutation(particles), log_evidence


def moved(
    log_likelihood: Callable[[np.ndarray], Job[np.ndarray]],
    particles: np.ndarray,
    rng: np.random.Generator,
) -> Job[np.ndarray]:
    """Particles of a similar posterior, after about one Metropolis move for each coordinate.

    The moves leave the prior invariant, so only the likelihood decides which are taken.
    """
    particles, values = particles.copy(), (yield from log_likelihood(particles))
    for share, stride in islice(cycle(_WARM_MOVES), np.clip(particles.shape[1], *_N_WARM_MOVES)):
        strides = stride * (rng.random(particles.shape) < share)
        proposals = np.sqrt(1 - strides**2) * particles + strides * rng.normal(size=strides.shape)
        new_values = yield from log_likelihood(proposals)
        taken = new_values > values - rng.exponential(size=len(values))
        particles[taken], values[taken] = proposals[taken], new_values[taken]
    return particles


def _weights(values: np.ndarray, rise: float) -> np.ndarray:
    weights = np.exp(rise * (values - values.max()))
    return weights / weights.sum()


def _next_rise(values: np.ndarray, remaining: float) -> float:
    def surplus(log_rise: float) -> float:
        effective = 1 / (_weights(values, np.exp(log_rise)) ** 2).sum()
        return effective - _KEPT_SHARE * np.isfinite(values).sum()

    if surplus(np.log(remaining)) >= 0:
        return remaining
    return float(np.exp(brentq(surplus, -600, np.log(remaining), xtol=1e-9)))


def _gaussian_fit(particles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a Cholesky factor, widened a little, and shrunk as few particles require."""
    centre = weights @ particles
    covariance = (particles - centre).T * weights @ (particles - centre)
    shrinkage = min(len(centre) / len(particles), 1.0)
    covariance += np.diag(shrinkage * covariance.diagonal() + 1e-12)
    return centre, np.linalg.cholesky(1.1 * covariance)
