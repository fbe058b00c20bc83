"""What a run would gain in a search for an optimum, or for the front of several objectives.

Both are the top level's expected improvement in hypervolume, which for one objective is the usual
expected improvement. It is multiplied by the chance that the constraints hold, and by the share of
the doubt that the run would settle, after Huang et al. (2006). All values here are on the scales on
which the outputs are Gaussian, so an objective that spans decades counts alike in each of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmfgp._decisions.acquisition import Forecast
from jaxmfgp._decisions.chances import log_chance, margins_within, slope_of_log_chance
from jaxmfgp._decisions.gaussian_outputs import GaussianOutputs
from jaxmfgp._decisions.hypervolume import Boxes

_SHIFT = 0.01  # in deviations, for a finite difference
_LITTLE_SWAY = 1 / 3


@dataclass(frozen=True, eq=False)
class Improvement:
    """Objectives are signed, so that less is better.

    Attributes:
        outputs: those that the goal involves, which start with the objectives.
        limits: by position in `outputs`.
        boxes: the values that would be a gain. For one objective, all below the value to beat.
        scales: of the objectives, on which their variances are compared.
        typical: values of the objectives, at which a gain is converted to the user's units.
        hints: points near which the gain may have a narrow peak.
        cheap_worth: what a lower level's share counts for.
    """

    outputs: GaussianOutputs
    limits: dict[int, np.ndarray]
    boxes: Boxes
    scales: np.ndarray
    typical: np.ndarray
    hints: np.ndarray
    cheap_worth: float = 1.0

    @cached_property
    def log_unit(self) -> float:
        """Of a hypervolume here, in the user's units."""
        goal = self.outputs.question.goal
        pairs = zip(goal.outputs, goal.signs * self.typical, strict=True)
        outputs = ((self.outputs.transform(j), np.array(value)) for j, value in pairs)
        return float(np.log([own.inverse_slope(at) + 1e-300 for own, at in outputs if own]).sum())

    def forecasts(self, x: np.ndarray) -> list[Forecast]:
        return self.outputs.forecasts(x)

    def log_expected(self, forecasts: list[Forecast], shift: float = 0.0) -> np.ndarray:
        """The improvement if the limits held, with the means worse by `shift` deviations."""
        objectives = forecasts[: len(self.scales)]
        means = self.outputs.question.goal.signs * np.column_stack([own.mean for own in objectives])
        sds = np.maximum(np.column_stack([own.sd for own in objectives]), 1e-12 * self.scales)
        return self.boxes.log_expected_gain(means + shift * sds, sds) + self.log_unit

    def log_feasible(self, forecasts: list[Forecast]) -> np.ndarray:
        """The improvement, times the chance that all limits hold."""
        chances = (log_chance(forecasts[i], ends) for i, ends in self.limits.items())
        return sum(chances, self.log_expected(forecasts))

    def log_gains(self, forecasts: list[Forecast]) -> np.ndarray:
        """(n, levels). Each output's share counts by how much its doubt sways the gain.

        That is the square of the change in the log gain when its mean moves by one deviation.
        """
        objectives, gain = forecasts[: len(self.scales)], self.log_expected(forecasts)
        weights = (np.array([own.sd for own in objectives]) / self.scales[:, None]) ** 2 + 1e-24
        weights, shares = [*weights / weights.sum(0)], [own.shares for own in objectives]
        if self.limits:
            sway = (self.log_expected(forecasts, _SHIFT) - gain) / _SHIFT
            weights = [weight * (sway**2 + 1e-24) for weight in weights]
        for i, ends in self.limits.items():
            chance = log_chance(forecasts[i], ends)
            sway = slope_of_log_chance(margins_within(forecasts[i], ends).min(0))
            gain = gain + chance
            weights.append(sway**2)
            shares.append(forecasts[i].shares)
        total = np.sum(weights, axis=0)
        share = np.einsum("kn,knl->nl", weights / total, shares)
        share[:, :-1] *= self.cheap_worth
        if self.limits:
            # Where no doubt sways the gain, only a top-level run is left to bring it in.
            share[:, :-1] *= np.minimum(np.sqrt(total) / _LITTLE_SWAY, 1.0)[:, None]
        return gain[:, None] + np.log(share + 1e-300)
