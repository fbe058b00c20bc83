"""A goal's outputs as their models predict them, and the search for the designs that look best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmfgp._decisions.hypervolume import non_dominated
from jaxmfgp._decisions.known import KnownOutput, known_outputs
from jaxmfgp._decisions.question import Goal, Question
from jaxmfgp._decisions.region import Region, farthest_first
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.prediction import chance_within

_KEPT = 256  # designs between the rounds of the search, at least
_TRIED = 512  # points in each round
_ROUNDS = 24
_KEPT_IF_INFEASIBLE = 16


class Objectives(NamedTuple):
    """A goal, with the model of each output that it needs, by that output's position.

    Attributes:
        known: the outputs that it involves which have a formula instead.
        shortfall: says which points are feasible, in place of the means: it is 0 at those alone.
    """

    goal: Goal
    models: dict[int, Parts]
    known: dict[int, KnownOutput]
    shortfall: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def of(cls, question: Question, models: dict[int, Parts]) -> "Objectives":
        return cls(question.goal, models, known_outputs(question, models))

    @property
    def outputs(self) -> dict[int, Parts | KnownOutput]:
        """Those that the goal involves."""
        return {j: self.known.get(j) or self.models[j] for j in self.goal.involved}

    @property
    def top_rows(self) -> np.ndarray:
        return next(iter(self.models.values())).levels[-1].observed.x

    def predicted(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At coded points, the signed means (n, m), and how far the means break the constraints.

        That is 0 where all hold, and is otherwise in units of each output's spread.
        """
        means, excess = {j: own.mean(x) for j, own in self.outputs.items()}, np.zeros(len(x))
        for j, (lower, upper) in self.goal.limits.items():
            beyond = np.abs(means[j] - means[j].clip(lower, upper))
            excess += beyond / spread_of(self.outputs[j].good_outputs)
        if self.shortfall is not None:
            excess = np.where((shortfall := self.shortfall(x)) > 0, shortfall + excess, 0.0)
        return self.goal.signs * np.column_stack([means[j] for j in self.goal.outputs]), excess

    def feasibility(self, x: np.ndarray) -> np.ndarray:
        """The probability that each point meets all the constraints."""
        limits = self.goal.limits.items()
        chances = [chance_within(self.outputs[j].predict(x), *ends) for j, ends in limits]
        return np.prod([np.ones(len(x)), *chances], axis=0)


def spread_of(z: np.ndarray) -> float:
    """The sd of an output's top-level rows: the unit in which its gains are judged."""
    return float(np.std(z)) + 1e-100


class Designs(NamedTuple):
    """Coded points, with what `Objectives.predicted` gives for them."""

    x: np.ndarray
    values: np.ndarray
    excess: np.ndarray

    def best(self, count: int) -> "Designs":
        """Up to so many, spread over the feasible front; failing that, the least infeasible."""
        rows = np.flatnonzero(self.excess == 0)
        rows = rows[non_dominated(self.values[rows])]
        if not len(rows):
            rows = np.argsort(self.excess)[:_KEPT_IF_INFEASIBLE]
        elif len(rows) > count:
            scaled = self.values[rows] / (np.ptp(self.values[rows], axis=0) + 1e-300)
            ends = np.unique(scaled.argmin(0))[:count]
            rows = rows[np.sort([*ends, *farthest_first(scaled, count - len(ends), scaled[ends])])]
        return Designs(*(part[rows] for part in self))


def best_designs(
    objectives: Objectives, question: Question, count: int, rng: np.random.Generator
) -> Designs:
    """Up to so many of the front or, if no point is feasible, the least infeasible ones."""
    front = searched(objectives, question, rng, count=max(count, _KEPT)).best(count)
    if question.candidates is not None or front.excess.any():
        return front
    return polished(front, objectives, question.region, rng).best(count)


def searched(
    objectives: Objectives,
    question: Question,
    rng: np.random.Generator,
    *,
    count: int,
    rounds: int = _ROUNDS,
) -> Designs:
    """The front of the predicted means, from an even sample and from the top level's rows.

    Each round tries neighbours of the front so far. Half of them first take about half of their
    inputs from another point of it, which lets gains in separate inputs combine.
    """

    def predicted(x: np.ndarray) -> Designs:
        return Designs(x, *objectives.predicted(question.fidelity.at_targets(x)))

    if question.candidates is not None:
        return predicted(question.candidates).best(count)
    region = question.region
    rows = objectives.top_rows
    x = np.vstack([region.sample(_TRIED, rng), region.nearest(rng.permutation(rows)[:_TRIED])])
    front = predicted(x[region.allows(x)]).best(count)
    for _ in range(rounds):
        first, second = (rng.choice(front.x, _TRIED) for _ in range(2))
        is_taken = rng.random(first.shape) < 0.5 * (rng.random((_TRIED, 1)) < 0.5)
        x = region.around(np.where(is_taken, second, first), _TRIED, rng)
        if len(x := x[region.allows(x)]):
            front = Designs(*map(np.concatenate, zip(front, predicted(x), strict=True))).best(count)
    return front


def polished(
    front: Designs, objectives: Objectives, region: Region, rng: np.random.Generator
) -> Designs:
    """Replace each design, again and again, by a feasible neighbour that is better in all ways.

    With three or four objectives few points dominate each other, so `searched` keeps some that are
    still well short of the front.
    """
    x, values = front.x.copy(), front.values.copy()
    for _ in range(_ROUNDS):
        origins = rng.permutation(max(_TRIED, len(x))) % len(x)
        lengths = 10 ** rng.uniform(-3, -0.5, (len(origins), 1))
        downhill = x[origins] + lengths * _downhill(x, values, objectives, region)[origins]
        near = np.vstack([region.around(x[origins], len(origins), rng), region.nearest(downhill)])
        origins = np.tile(origins, 2)
        found, excess = objectives.predicted(near)
        for i in np.flatnonzero(region.allows(near) & (excess == 0)):
            if (found[i] <= values[origins[i]]).all():
                x[origins[i]], values[origins[i]] = near[i], found[i]
    return Designs(x, values, front.excess)


def _downhill(
    x: np.ndarray, values: np.ndarray, objectives: Objectives, region: Region
) -> np.ndarray:
    """From each point, a step of length 1 in the unit box along which all objectives fall.

    Random steps seldom find such a direction. It solves slopes @ step = -|slopes|, with the slopes
    from finite differences, and is of no use where those equations have no solution.
    """
    span, width = region.upper - region.lower, x.shape[1]
    # The differences look towards the middle, since a user's basis may end at the bounds.
    signs = np.where(x < region.lower + span / 2, 1.0, -1.0)[:, :, None]
    moved = (x[:, None] + 1e-4 * signs * np.diag(span)).reshape(-1, width)
    changes = objectives.predicted(moved)[0].reshape(len(x), width, -1) - values[:, None]
    slopes = (signs * changes).mT
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300
    steps = -np.linalg.pinv(slopes).sum(2)
    return span * steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300)
