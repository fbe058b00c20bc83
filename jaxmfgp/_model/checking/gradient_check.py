"""Find gradients that contradict their values, as a wrong sign, scale or column order would.

A fit that estimates both noises resolves such a contradiction by following one of the two, and
calling the other noise. So the test is how much of each its mean leaves unexplained.
"""

from dataclasses import replace

import numpy as np

from jaxmfgp._covariance import noise
from jaxmfgp._covariance.gradient_noise import GradientNoise
from jaxmfgp._data.gradients import Gradients
from jaxmfgp._fitting import loop
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._runtime.scheduler import Job

# The unexplained share, as a ratio of root mean squares, that is too much for noise; and the share
# that is too much if the observations are just a multiple of the mean, with this correlation.
_MOST_NOISE, _MOST_IF_SCALED, _SCALED = 0.55, 0.3, 0.93


def contradiction(fitted: FittedLevel, plan: loop.Plan) -> Job[str | None]:
    """The warning for a level whose gradients contradict its values."""
    level = fitted.data
    if level.gradients is None:
        return None
    if level.noise is not None or level.gradients.noise is not None:
        fitted = yield from _with_estimated_noises(fitted, level.gradients, plan)
    for kind, (observed, mean) in zip(("values", "gradients"), _fits(fitted), strict=True):
        if not observed.any():
            continue
        share, cosine = (
            np.linalg.norm(observed - mean) / np.linalg.norm(observed),
            _cos(observed, mean),
        )
        if (
            share > _MOST_IF_SCALED
            and abs(cosine) > _SCALED
            and not 0.7 < _slope(observed, mean) < 1.4
        ):
            factor = _slope(mean, observed) if kind == "values" else _slope(observed, mean)
            why = f"they are about {factor:.2g} times what the values imply"
        elif share > _MOST_NOISE:
            why = f"to reconcile the two, the fit must take most of the {kind} for noise"
        else:
            continue
        return (
            f"The gradients of level {level.index} contradict its values: {why}. Check their sign, "
            "their units and the order of their columns. If those are right, add rows."
        )
    return None


def _with_estimated_noises(
    fitted: FittedLevel, gradients: Gradients, plan: loop.Plan
) -> Job[FittedLevel]:
    """With a given noise, a fit would rather reconcile the two by a wiggly function."""
    description = fitted.estimate.description
    free = replace(
        description.plugged_in(),
        data=replace(description.data, noise=None, gradients=Gradients(gradients.values)),
        covariance=replace(description.covariance, gradient_noise=GradientNoise()),
        undecided=frozenset(),
    )
    return loop.fit_level(free, fitted.parents, plan)


def _fits(fitted: FittedLevel) -> list[tuple[np.ndarray, np.ndarray]]:
    """The centred values, and the derivatives times their inputs' ranges, each with its mean."""
    level, posterior, (description, _, draws) = fitted.data, fitted.chain[-1], fitted.estimate
    assert level.gradients is not None
    # At an observation, the mean is that observation less its noise variance times its weight.
    residuals = description.solver.support_noise(level, posterior) * np.asarray(posterior.weights)
    of_values, of_slopes = np.split(residuals.mean(0)[level.slots() >= 0], [len(level)])
    mean = level.z - of_values / (1 - noise.roughness_share(draws))
    slopes = level.gradients.flat(level.gradients.values * level.span)
    ranges = level.gradients.flat(np.broadcast_to(level.span, level.x.shape))
    is_flat = np.ptp(level.z) <= 1e-12 * np.abs(level.z).max()
    values = (level.z - level.z.mean()) * (not is_flat)
    return [(values, mean - mean.mean()), (slopes, slopes - of_slopes * ranges)]


def _slope(y: np.ndarray, x: np.ndarray) -> float:
    return float(x @ y / (x @ x + 1e-300))


def _cos(a: np.ndarray, b: np.ndarray) -> float:
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))
