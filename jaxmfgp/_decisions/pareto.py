"""The designs that a model predicts to be the best trade-offs between several outputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, logsumexp

from jaxmfgp._data import scalars
from jaxmfgp._data.words import in_words
from jaxmfgp._decisions.known import KnownOutput, known_outputs
from jaxmfgp._decisions.question import Goal, Question, QuestionArguments, variables_of
from jaxmfgp._decisions.region import Region, farthest_first
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.prediction import chance_within

_KEPT = 256  # designs between the rounds of the search, at least

_TRIED = 512  # points in each round
_ROUNDS = 24
_KEPT_IF_INFEASIBLE = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class ParetoFront:
    """k designs, none of which the model expects another to beat in all m objectives.

    They are in order of the first objective, best first. All values are in the outputs' units.

    Attributes:
        x: (k, d), the inputs. With categories it is an array of objects, which holds their labels.
        mean: (k, m), the predicted objectives at the top level, in the order of the goal.
        sd: (k, m), their standard deviations, without the noise of a run.
        interval: the lower and the upper ends, each (k, m), of their confidence intervals.
        interval_probability: of each of those.
        feasibility: (k,), the probability that a design meets all the constraints.
        goal: "minimize" or "maximize", by each objective's name.
        input_names: one for each column of `x`.
    """

    x: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    interval_probability: float
    feasibility: np.ndarray
    goal: dict[str, str]
    input_names: tuple[str, ...] = field(repr=False)

    def __str__(self) -> str:
        count = len(self.x)
        lines = [f"{count} design(s) on the predicted Pareto front, with standard deviations:"]
        for point, means, sds in zip(self.x, self.mean, self.sd, strict=True):
            values = zip(self.goal, means, sds, strict=True)
            outputs = ", ".join(f"{name} = {mean:.4g} +- {sd:.2g}" for name, mean, sd in values)
            lines.append(f"  {outputs} at {in_words(self.input_names, point)}")
        return "\n".join(lines)


def pareto_front(
    model: Model,
    goal: Mapping[Any, str],
    *,
    bounds: Any = None,
    candidates: ArrayLike | None = None,
    allowed: Any = None,
    integer: Sequence[int | str] | int | str | None = None,
    fidelity: Mapping[Any, Any] | None = None,
    constraints: Mapping[Any, tuple[float | None, float | None]] | None = None,
    n: int = 50,
    probability: float = 0.95,
    seed: int = 0,
) -> ParetoFront:
    """The best trade-offs between outputs, by the top level's predicted means.

    The search favours points where the model errs on the good side, so the true values tend to be
    a little worse than the means. Wide intervals show where `suggest` should be run further.

    Args:
        model: a fit of several outputs.
        goal: "minimize" or "maximize" for up to four outputs, by name or position.
        bounds: the box to search. It and the next four arguments are as in `suggest`.
        candidates: inputs to pick from instead; only those within any `bounds` count.
        allowed: limits on the inputs.
        integer: inputs that take whole numbers only.
        fidelity: inputs such as a mesh size, with the values at which the front is wanted.
        constraints: the (lower, upper) limits of outputs, which the means must meet.
        n: the most designs to return. They are spread evenly over the front.
        probability: of the intervals.
        seed: fixes the result.

    Returns:
        The designs, with their predicted objectives and the uncertainty of those.

    Raises:
        ValueError: an argument is wrong, or no point is predicted to meet the constraints.
    """
    rng, count = np.random.default_rng(scalars.integer("seed", seed, 0)), scalars.integer("n", n)
    probability, parts = scalars.probability_of(probability), parts_of(model)
    given = QuestionArguments(
        bounds=bounds,
        candidates=candidates,
        allowed=allowed,
        integer=integer,
        fidelity=fidelity,
        goal=goal,
        constraints=constraints,
    )
    question = Question.checked(variables_of(parts), given, is_front=True)
    objectives = Objectives.of(question, {j: parts.output(j) for j in question.modelled})
    front = best_designs(objectives, question, count, rng)
    if front.excess.any():
        raise ValueError(
            "No point is predicted to meet the constraints; widen them or the bounds, or let "
            "suggest look for a feasible point."
        )
    return described(front.x, objectives, question, probability)


def best_designs(
    objectives: "Objectives", question: Question, count: int, rng: np.random.Generator
) -> "Designs":
    """Up to so many of the front or, if no point is feasible, the least infeasible ones."""
    front = searched(objectives, question, rng, count=max(count, _KEPT)).best(count)
    if question.candidates is not None or front.excess.any():
        return front
    return polished(front, objectives, question.region, rng).best(count)


def described(
    x: np.ndarray, objectives: "Objectives", question: Question, probability: float
) -> ParetoFront:
    """These coded points, with all that is predicted of them."""
    chosen = [objectives.outputs[j].predict(x) for j in question.goal.outputs]
    lower, upper = np.stack([p.interval(probability) for p in chosen], axis=-1)
    return ParetoFront(
        x=question.variables.inputs.decoded(x),
        mean=np.column_stack([p.mean for p in chosen]),
        sd=np.column_stack([p.sd for p in chosen]),
        interval=(lower, upper),
        interval_probability=probability,
        feasibility=objectives.feasibility(x),
        goal=question.goal.directions(question.variables),
        input_names=question.variables.inputs.names,
    )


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


def non_dominated(values: np.ndarray) -> np.ndarray:
    """The rows of (n, m) that no other equals or beats in all objectives, by the first objective.

    Of equal rows, one is kept.
    """
    left, front = np.lexsort(values.T[::-1]), []
    while len(left):
        front.append(left[0])
        left = left[(values[left] < values[left[0]]).any(1)]
    return np.array(front, int)


class Boxes(NamedTuple):
    """Boxes that do not overlap, and together hold all values that would add to a hypervolume.

    Attributes:
        edges: (k, m), in each objective the coordinates that a box may have; the first is -inf.
        lower: (boxes, m), each box's lower corner, as rows of `edges`.
        upper: likewise.
    """

    edges: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def beyond(cls, values: np.ndarray, reference: np.ndarray) -> "Boxes":
        """Those below the reference point that none of these values (n, m) dominates.

        Each point of the front in turn cuts what it dominates out of the boxes so far.
        """
        values = values[(values < reference).all(1)]
        front, count = values[non_dominated(values)], len(reference)
        edges = np.vstack([np.full(count, -np.inf), np.sort(front, axis=0), reference])
        lower, upper = np.zeros((1, count), int), np.full((1, count), len(front) + 1)
        for point in 1 + np.argsort(np.argsort(front, axis=0, kind="stable"), axis=0):
            is_cut = (upper > point).all(1)
            low, up = lower[is_cut], upper[is_cut]
            pieces = [(lower[~is_cut], upper[~is_cut])]
            for j in range(count):
                has_piece, is_along = low[:, j] < point[j], np.arange(count) == j
                pieces.append((low[has_piece], np.where(is_along, point, up[has_piece])))
                low[has_piece, j] = point[j]
            lower, upper = map(np.vstack, zip(*pieces, strict=True))
        return cls(edges, lower, upper)

    def log_expected_gain(self, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The log expected hypervolume improvement of n points with independent normal values.

        A value y adds the part of each box that it dominates. Along one objective, that part has
        the length (upper - y)+ - (lower - y)+, so its mean is a difference of two expected
        improvements (Emmerich, Giannakoglou and Naujoks, 2006). `means` and `sds` are (n, m).
        """
        total = np.zeros((len(self.lower), len(means)))
        for edges, lower, upper, mean, sd in zip(*(a.T for a in (*self, means, sds)), strict=True):
            at_edges = np.log(sd) + _log_unit_improvement((edges[1:, None] - mean) / sd)
            at_edges = np.vstack([np.full(len(mean), -np.inf), at_edges])
            (below, above), of_box = np.unique([lower, upper], axis=1, return_inverse=True)
            ratios = np.minimum(at_edges[below] - at_edges[above], -1e-300)  # ties leave no width
            total += (at_edges[above] + np.log(-np.expm1(ratios)))[of_box.ravel()]
        return logsumexp(total, axis=0)


def _log_unit_improvement(score: np.ndarray) -> np.ndarray:
    """log E[max(score - Z, 0)] for a standard normal Z, from that at minus its size."""
    size = np.abs(score)
    near = np.minimum(size, 1e3)
    factor = np.where(
        size < 1e3, 1 - near * np.sqrt(np.pi / 2) * erfcx(near / np.sqrt(2)), 1 / (size**2 + 3)
    )
    tail = np.log(factor) - (size**2 + np.log(2 * np.pi)) / 2
    return np.where(score > 0, np.log(size + np.exp(tail) + 1e-300), tail)
