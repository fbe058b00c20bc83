"""What a run would gain in a search for an optimum, or for the front of several objectives.

Both are the top level's expected improvement in hypervolume, which for one objective is the usual
expected improvement. It is multiplied by the chance that the constraints hold, and by the share of
the doubt that the run would settle, after Huang et al. (2006). All values here are on the scales on
which the outputs are Gaussian, so an objective that spans decades counts alike in each of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxmfgp._decisions.acquisition import Forecast, forecast
from jaxmfgp._decisions.pareto import Boxes, Objectives, searched, spread_of
from jaxmfgp._decisions.question import Question
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.state import State
from jaxmfgp._posterior import predictive
from jaxmfgp._runtime import padding, programs

CHUNK = 128  # points in each call of a compiled criterion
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
        states: the models of the goal's `involved` outputs, which start with the objectives.
        limits: those of the goal, by position in `states`, less any that the reference point takes.
        reference: the corner up to which a hypervolume is measured; for one objective, the value
            to beat.
        scales: of the objectives, on which their variances are compared.
        typical: values of the objectives, at which a gain is converted to the user's units.
        hints: points near which the gain may have a narrow peak.
    """

    question: Question
    states: list[State]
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
        limits = _latent_limits(question, states)
        *cheap, rows = (level.observed.x for level in states[0].levels)
        top, rows = slice(len(rows)), np.vstack([rows, *(own[-2 * CHUNK :] for own in cheap)])
        x, values, is_feasible = _at_rows(question, states, limits, rows)
        best = values[top][is_feasible[top]].min(0, initial=np.inf)
        best = best if is_feasible[top].any() else values[top].max(0) + np.ptp(values[top])
        hints = x[np.lexsort([values[:, 0], ~is_feasible])[:_HINTS]]
        scale = np.array([spread_of(states[0].top.data.z)])
        return cls(question, states, limits, best, scale, best, hints)

    @classmethod
    def of_front(
        cls, question: Question, states: list[State], rng: np.random.Generator
    ) -> "Improvement":
        """The reference point lies a little beyond the worst values on the predicted front.

        So the front's ends are worth finding too. A constraint that limits how bad an objective may
        be takes its place there.
        """
        goal, limits = question.goal, _latent_limits(question, states)
        outputs = dict(zip(goal.involved, map(Parts.of, states), strict=True))
        objectives = Objectives(goal, outputs)
        x = searched(objectives, question, rng, count=_FRONT_POINTS, rounds=_ROUNDS).x
        values = _at_rows(question, states, {}, x)[1]
        spreads = [spread_of(state.top.data.z) for state in states[: len(goal.signs)]]
        scales = np.maximum(np.ptp(values, axis=0), spreads)
        reference = values.max(0) + _MARGIN * scales
        for i, sign in enumerate(goal.signs):
            if i in limits and np.isfinite(worst := (sign * limits[i]).max()):
                reference[i] = worst
                limits[i] = np.where(sign * limits[i] == worst, sign * np.inf, limits[i])  # opened
        limits = {i: ends for i, ends in limits.items() if np.isfinite(ends).any()}
        return cls(question, states, limits, reference, scales, np.median(values, axis=0), x)

    def given(self, states: list[State]) -> "Improvement":
        return replace(self, states=states)

    @cached_property
    def _boxes(self) -> Boxes:
        """The front to improve on is that of the means at the allowed, feasible top-level rows."""
        if len(self.reference) == 1:
            return Boxes.beyond(np.zeros((0, 1)), self.reference)
        rows = self.states[0].top.data.observed.x
        _, values, is_feasible = _at_rows(self.question, self.states, self.limits, rows)
        return Boxes.beyond(values[is_feasible], self.reference)

    @cached_property
    def log_unit(self) -> float:
        """Of a hypervolume here, in the user's units."""
        pairs = zip(self.states, self.question.goal.signs * self.typical, strict=False)
        outputs = ((state.top.data.transform, np.array(value)) for state, value in pairs)
        return float(np.log([own.inverse_slope(at) + 1e-300 for own, at in outputs if own]).sum())

    def forecasts(self, x: np.ndarray) -> list[Forecast]:
        fidelity = self.question.fidelity if self.question.fidelity.is_fidelity.any() else None
        return [Forecast(*_in_chunks(forecast, state, x, fidelity)) for state in self.states]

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


def _in_chunks(function: Any, state: State, x: np.ndarray, *others: Any) -> list[np.ndarray]:
    """Chunks of one size, so that each function compiles once."""
    return padding.in_chunks(lambda x: programs.run(function, state.chain(), x, *others), x, CHUNK)


def _latent_limits(question: Question, states: list[State]) -> dict[int, np.ndarray]:
    """The limits on the scales on which their outputs are Gaussian, by position in `states`."""
    limits = {}
    for j, ends in question.goal.limits.items():
        i = question.goal.involved.index(j)
        transform = states[i].top.data.transform
        limits[i] = transform.forward_limits(ends) if transform else ends
    return limits


def _at_rows(
    question: Question, states: list[State], limits: dict[int, np.ndarray], rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows as designs, the objectives' means there, and which are allowed and feasible."""
    x, is_feasible = question.allowed_designs(rows)
    means = [_in_chunks(predictive.latent_mean, state, x)[0] for state in states]
    for i, (lower, upper) in limits.items():
        is_feasible &= (lower <= means[i]) & (means[i] <= upper)
    signs = question.goal.signs
    return x, signs * np.column_stack(means[: len(signs)]), is_feasible


def _log_chance(at: Forecast, ends: np.ndarray) -> np.ndarray:
    """That a value lies between these ends. Far outside, the nearer one's tail keeps its digits."""
    above, below = (at.mean - ends[0]) / at.sd, (ends[1] - at.mean) / at.sd
    near, far = log_ndtr(np.minimum(above, below)), log_ndtr(-np.maximum(above, below))
    return near + np.log1p(-np.exp(np.minimum(far - near, -1e-12)))
