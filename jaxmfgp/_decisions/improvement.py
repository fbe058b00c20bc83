"""What a run would gain in a search for an optimum, or for the front of several objectives.

Both are the top level's expected improvement in hypervolume, which for one objective is the usual
expected improvement. It is multiplied by the chance that the constraints hold, and by the share of
the doubt that the run would settle, after Huang et al. (2006). All values here are on the scales on
which the outputs are Gaussian, so an objective that spans decades counts alike in each of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxmfgp._decisions.acquisition import Forecast
from jaxmfgp._decisions.gaussian_outputs import CHUNK, GaussianOutputs
from jaxmfgp._decisions.pareto import Boxes, searched
from jaxmfgp._decisions.question import Question
from jaxmfgp._model.state import State

_MARGIN = 0.1  # by which the reference point lies beyond the front, as a share of its extent
_ROUNDS, _FRONT_POINTS = 2, 64  # of a quick search for the predicted front
_HINTS, _MOST_RIVALS = 5, 512
# What a lower level's share counts for in a search for one optimum. Its run gives no result that
# could be the answer, and rests on a link that few rows have tested.
_CHEAP_WORTH = 0.5


@dataclass(frozen=True, eq=False)
class Improvement:
    """Objectives are signed, so that less is better.

    Attributes:
        outputs: those that the goal involves, which start with the objectives.
        limits: the goal's, by position in `outputs`, less any that the reference point takes.
        reference: the corner up to which a hypervolume is measured; for one objective, the value
            to beat.
        scales: of the objectives, on which their variances are compared.
        typical: values of the objectives, at which a gain is converted to the user's units.
        hints: points near which the gain may have a narrow peak.
    """

    question: Question
    outputs: GaussianOutputs
    limits: dict[int, np.ndarray]
    reference: np.ndarray
    scales: np.ndarray
    typical: np.ndarray
    hints: np.ndarray

    @classmethod
    def of_optimum(cls, question: Question, states: list[State]) -> "Improvement":
        """The value to beat is the best mean at the top level's allowed, feasible rows.

        While there is none, it is worse than all rows, so that any feasible point is a gain. The
        hints count the rows of all levels, since a cheap run may have found a better place.
        """
        outputs = GaussianOutputs(question, states)
        limits = outputs.limits()
        *cheap, rows = (level.observed.x for level in states[0].levels)
        top, rows = slice(len(rows)), np.vstack([rows, *(own[-2 * CHUNK :] for own in cheap)])
        x, values, is_feasible = outputs.at_rows(limits, rows)
        best = values[top][is_feasible[top]].min(0, initial=np.inf)
        best = best if is_feasible[top].any() else values[top].max(0) + np.ptp(values[top])
        hints = x[np.lexsort([values[:, 0], ~is_feasible])[:_HINTS]]
        return cls(question, outputs, limits, best, outputs.spreads(), best, hints)

    @classmethod
    def of_front(
        cls, question: Question, states: list[State], rng: np.random.Generator
    ) -> "Improvement":
        """The reference point lies a little beyond the worst values on the predicted front.

        So the front's ends are worth finding too. A constraint that limits how bad an objective may
        be takes its place there.
        """
        goal, outputs = question.goal, GaussianOutputs(question, states)
        limits = outputs.limits()
        x = searched(outputs.objectives, question, rng, count=_FRONT_POINTS, rounds=_ROUNDS).x
        values = outputs.at_rows({}, x)[1]
        scales = np.maximum(np.ptp(values, axis=0), outputs.spreads())
        reference = values.max(0) + _MARGIN * scales
        for i, sign in enumerate(goal.signs):
            if i in limits and np.isfinite(worst := (sign * limits[i]).max()):
                reference[i] = worst
                limits[i] = np.where(sign * limits[i] == worst, sign * np.inf, limits[i])  # opened
        limits = {i: ends for i, ends in limits.items() if np.isfinite(ends).any()}
        return cls(question, outputs, limits, reference, scales, np.median(values, axis=0), x)

    def given(self, states: list[State]) -> "Improvement":
        return replace(self, outputs=GaussianOutputs(self.question, states))

    @cached_property
    def _boxes(self) -> Boxes:
        """The front to improve on is that of the means at the allowed, feasible top-level rows."""
        if len(self.reference) == 1:
            return Boxes.beyond(np.zeros((0, 1)), self.reference)
        _, values, is_feasible = self.outputs.at_rows(self.limits, self.outputs.objectives.top_rows)
        return Boxes.beyond(values[is_feasible], self.reference)

    @cached_property
    def log_unit(self) -> float:
        """Of a hypervolume here, in the user's units."""
        goal = self.question.goal
        pairs = zip(goal.outputs, goal.signs * self.typical, strict=True)
        outputs = ((self.outputs.transform(j), np.array(value)) for j, value in pairs)
        return float(np.log([own.inverse_slope(at) + 1e-300 for own, at in outputs if own]).sum())

    def forecasts(self, x: np.ndarray) -> list[Forecast]:
        return self.outputs.forecasts(x)

    def log_gains(self, forecasts: list[Forecast]) -> np.ndarray:
        """(n, levels). A constraint adds its own share, in so far as it is in doubt."""
        count = len(self.reference)
        means, sds, shares = (np.stack(part, -1) for part in zip(*forecasts[:count], strict=True))
        sds = np.maximum(sds, 1e-12 * self.scales)
        gain = self._boxes.log_expected_gain(self.question.goal.signs * means, sds) + self.log_unit
        weights = (sds / self.scales) ** 2
        share = (shares * weights[:, None]).sum(2) / weights.sum(1, keepdims=True)
        for i, ends in self.limits.items():
            log_chance = _log_chance(forecasts[i], ends)
            gain += log_chance
            share -= np.expm1(log_chance)[:, None] * forecasts[i].shares
        share[:, :-1] *= _CHEAP_WORTH if count == 1 else 1.0
        return gain[:, None] + np.log(share + 1e-300)

    def aiming_further(self, forecasts: list[Forecast], log_weights: np.ndarray) -> "Improvement":
        """With the value to beat moved towards the median of the true optimum's posterior.

        The plain improvement keeps polishing the best design so far. A run gains much on this
        target only where the optimum itself may lie, so it tells about the optimum. The points of
        `forecasts` stand for the whole region, and are taken to be independent. Their weights are
        the chances that they can be run.
        """
        (best,), sd = self.reference, forecasts[0].sd
        mean = self.question.goal.signs * forecasts[0].mean
        log_usable = log_weights + sum(_log_chance(forecasts[i], e) for i, e in self.limits.items())
        rivals = np.argsort(log_ndtr((best - mean) / sd) + log_usable)[-_MOST_RIVALS:]
        mean, sd, usable = mean[rivals], sd[rivals], np.exp(log_usable[rivals])
        grid = np.linspace(min((mean - 5 * sd).min(), best), best, 64)
        chances = 1 - (1 - usable * ndtr((grid[:, None] - mean) / sd)).prod(1)
        median = np.interp(0.5, chances, grid)
        return replace(self, reference=self.reference + self.question.ambition * (median - best))


def _log_chance(at: Forecast, ends: np.ndarray) -> np.ndarray:
    """That a value lies between these ends. Far outside, the nearer one's tail keeps its digits."""
    above, below = (at.mean - ends[0]) / at.sd, (ends[1] - at.mean) / at.sd
    near, far = log_ndtr(np.minimum(above, below)), log_ndtr(-np.maximum(above, below))
    return near + np.log1p(-np.exp(np.minimum(far - near, -1e-12)))
