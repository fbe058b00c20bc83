"""Find gradients that contradict their values, as a wrong sign, scale or column order would.

A fit that estimates both noises resolves such a contradiction by following one of the two, and
calling the other noise. So the test is how much of each its mean leaves unexplained.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmfgp._covariance import noise
from jaxmfgp._covariance.noise import GradientNoise
from jaxmfgp._data.gradients import Gradients
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._fitting import loop
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._runtime.scheduler import Job

# How much may be left unexplained, as a ratio of root mean squares. The second limit holds where
# the observations follow the mean with this correlation, but at the wrong scale.
_MOST_NOISE, _MOST_IF_SCALED, _CORRELATION = 0.55, 0.3, 0.93


class _Fit(NamedTuple):
    """A level's values or its derivatives, beside what the posterior makes of them."""

    kind: str
    observed: np.ndarray
    mean: np.ndarray
    known_noise: np.ndarray  # the variances that the user gave, or zeros

    def fault(self) -> str | None:
        """What is wrong, in words; None if the mean explains enough."""
        size, unexplained = map(np.linalg.norm, (self.observed, self.observed - self.mean))
        if not size or unexplained < max(
            _MOST_IF_SCALED * size, 1.5 * self.known_noise.sum() ** 0.5
        ):
            return None
        slope, inverse_slope = _slope(self.observed, self.mean), _slope(self.mean, self.observed)
        if slope * inverse_slope > _CORRELATION**2 and not 0.7 < slope < 1.4:
            factor = inverse_slope if self.kind == "values" else slope
            return f"they are about {factor:.2g} times what the values imply"
        if unexplained > _MOST_NOISE * size:
            return f"to reconcile the two, the fit must take most of the {self.kind} for noise"
        return None


def contradiction(fitted: FittedLevel, plan: loop.Plan) -> Job[str | None]:
    """The warning for a level whose gradients contradict its values."""
    level = fitted.data
    if level.gradients is None:
        return None
    if level.noise is not None or level.gradients.noise is not None:
        fitted = yield from _with_estimated_noises(fitted, level.gradients, plan)
    if not (faults := [*filter(None, map(_Fit.fault, _fits(fitted, level, level.gradients)))]):
        return None
    return (
        f"The gradients of level {level.index} contradict its values: {faults[0]}. Check their "
        "sign, their units and the order of their columns. If those are right, add rows."
    )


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


def _fits(fitted: FittedLevel, level: LevelData, gradients: Gradients) -> tuple[_Fit, _Fit]:
    """The values about their average, and the derivatives times their inputs' ranges."""
    posterior, (description, _, draws) = fitted.chain[-1], fitted.estimate
    weights = np.asarray(posterior.weights)
    # At an observation, the mean is that observation less its noise variance times its weight.
    residuals = description.solver.support_noise(fitted.data, posterior) * weights
    of_values, of_slopes = np.split(residuals.mean(0)[level.slots() >= 0], [len(level)])
    mean = level.z - of_values / (1 - noise.roughness_share(draws))
    is_flat = np.ptp(level.z) <= 1e-12 * np.abs(level.z).max()
    values = (level.z - level.z.mean()) * (not is_flat)
    ranges = gradients.flat(np.broadcast_to(level.span, level.x.shape))
    slopes, known = gradients.flat(gradients.values), gradients.flat(gradients.known_noise)
    return (
        _Fit("values", values, mean - mean.mean(), level.known_noise),
        _Fit("gradients", slopes * ranges, (slopes - of_slopes) * ranges, known * ranges**2),
    )


def _slope(y: np.ndarray, x: np.ndarray) -> float:
    return float(x @ y / (x @ x + 1e-300))
