"""What a run would gain for several objectives at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxmfgp._decisions import acquisition, front_search
from jaxmfgp._decisions.acquisition import Constraint
from jaxmfgp._decisions.criteria import NEGLIGIBLE, Criterion, constraint_on
from jaxmfgp._decisions.hypervolume import Boxes
from jaxmfgp._decisions.objectives import Objectives, spread_of
from jaxmfgp._decisions.scope import Fidelity, Scope
from jaxmfgp._model.internals import chain_of, coded_levels
from jaxmfgp._model.model import Model
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime import programs

_MARGIN = 0.1  # by which the reference point lies beyond the front, as a share of its extent
_ROUNDS, _FRONT_POINTS = 2, 64  # of a quick search for the predicted front


@dataclass(frozen=True, eq=False)
class HypervolumeGain:
    """The top level's expected hypervolume improvement, times the share that a run settles.

    That is the share which it removes of the objectives' summed variance, with each objective in
    units of its `scales`. Constraints count as they do in `acquisition.Improvement`. Only each
    output's moments are compiled, so one program serves all objectives and any size of front.
    """

    chains: list[Chain]
    signs: np.ndarray
    scales: np.ndarray
    boxes: Boxes
    constraints: list[Constraint]
    fidelity: Fidelity

    def __call__(self, x: np.ndarray, level_of: np.ndarray) -> np.ndarray:
        run = x, level_of, self.fidelity
        moments = [programs.run(acquisition.in_users_units, own, *run) for own in self.chains]
        means, sds, shares = np.stack([np.array(own) for own in moments], axis=-1)
        sds = np.maximum(sds, 1e-12 * self.scales)
        gain = self.boxes.log_expected_gain(self.signs * means, sds)
        share = np.average(shares, axis=1, weights=(sds / self.scales) ** 2)
        for constraint in self.constraints:
            log_chance, its_share = np.array(programs.run(Constraint.effect, constraint, *run))
            gain, share = gain + log_chance, share + its_share
        return gain + np.log(share + 1e-300)


def prepared(
    objectives: Objectives, scope: Scope, rng: np.random.Generator
) -> Callable[[list[Model]], Criterion]:
    """Settle the reference point, which must be the same for all picks of a batch.

    It lies a little beyond the worst values on the predicted front, so that the front's ends are
    worth finding too. A constraint that limits how bad an objective may be takes its place there.
    """
    rows = np.asarray(coded_levels(objectives.outputs[objectives.columns[0]])[-1].x)
    front = front_search.searched(objectives, scope, rows, rng, count=_FRONT_POINTS, rounds=_ROUNDS)
    spreads = np.array([spread_of(objectives.outputs[j]) for j in objectives.columns])
    scales = np.maximum(np.ptp(front.values, axis=0), spreads)
    reference, limits = front.values.max(0) + _MARGIN * scales, dict(objectives.limits)
    for i, (j, sign) in enumerate(zip(objectives.columns, objectives.signs, strict=True)):
        if j in limits and np.isfinite(worst := (sign * limits[j]).max()):
            reference[i] = worst
            limits[j] = np.where(sign * limits[j] == worst, sign * np.inf, limits[j])  # opened
    left = replace(objectives, limits={j: e for j, e in limits.items() if np.isfinite(e).any()})
    return partial(_criterion, left, scope, reference, scales, front.x)


def _criterion(
    objectives: Objectives,
    scope: Scope,
    reference: np.ndarray,
    scales: np.ndarray,
    hints: np.ndarray,
    parts: list[Model],
) -> Criterion:
    """The front to improve on is that of the means at the top level's allowed, feasible rows."""
    objectives = objectives.of(parts)
    rows, is_allowed = scope.allowed_designs(np.asarray(coded_levels(parts[0])[-1].x))
    values, excess = objectives.predicted(rows)
    gain = HypervolumeGain(
        [chain_of(objectives.outputs[j]) for j in objectives.columns],
        objectives.signs,
        scales,
        Boxes.beyond(values[is_allowed & (excess == 0)], reference),
        [constraint_on(objectives.outputs[j], ends) for j, ends in objectives.limits.items()],
        scope.fidelity,
    )
    return Criterion(gain, np.log(NEGLIGIBLE) + np.log(scales).sum(), hints=hints)
