"""Search for the runs that gain most for their cost."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmfgp._covariance.noise import is_negligible
from jaxmfgp._decisions.criteria import Criterion, criterion_for, informed
from jaxmfgp._decisions.question import Question
from jaxmfgp._decisions.runs import Failures, Runs
from jaxmfgp._estimation.race import race
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.types import Array
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.updating import as_if_run
from jaxmfgp._runtime import scheduler
from jaxmfgp._runtime.lanes import Target
from jaxmfgp._runtime.padding import in_chunks

_CHUNK = 128  # points in each call of a criterion
_HINTED = 32  # of the first points lie near the criterion's hints
_STARTS = 4  # of the ascent, for each level
_LANES = 8
# A noise-free run counts as made within this share of each input's range: in a box, and among
# candidates.
_NEAR, _SAME = 1e-3, 1e-7
# Rounds of trying neighbours go on, between these counts, while they add so much to the merit.
_FEWEST_ROUNDS, _MOST_ROUNDS, _PROGRESS = 4, 16, 0.01


class Pick(NamedTuple):
    x: np.ndarray
    level: int
    gains: np.ndarray  # the best per unit cost, at each level
    is_spent: bool  # whether nothing is left to gain: no level offers enough to be worth a run


def next_runs(
    parts: Parts, question: Question, runs: Runs, count: int, rng: np.random.Generator
) -> list[Pick]:
    """So many picks, or fewer if all other runs are ruled out.

    Each assumes that the pending runs and the earlier picks come out as predicted.
    """
    (states, shares) = informed(parts, question.goal)
    failures = Failures.among(runs, question.region)
    criterion_of = criterion_for(question, states, shares, failures, rng)
    is_exact = shares @ np.array([[*map(_is_noise_free, s.fitted)] for s in states]) > 0.5
    made, assumed, picks = runs.having("done"), runs.having("pending"), list[Pick]()
    while len(picks) < count:
        for point, level in zip(assumed.x, assumed.levels, strict=True):
            states = [as_if_run(state, point, level) for state in states]
        made = Runs.joined(made, assumed)
        search = RunSearch(criterion_of(states), question, failures)
        if (pick := search.best(made, is_exact, rng)) is None:
            break
        assumed, picks = Runs.of(pick.x[None], pick.level, "pending"), [*picks, pick]
    return picks


def _is_noise_free(level: FittedLevel) -> bool:
    """Whether the user says so, or its estimate finds next to no noise."""
    observed, params = level.data.observed, level.params
    if observed.noise is not None:
        return bool(observed.noise.min() == 0)
    scale = min(float(params["variance"]), observed.z.var() or np.inf)
    return is_negligible(level.data, level.draws) or bool(params["noise_variance"] <= 1e-6 * scale)


class Tried(NamedTuple):
    """Runs at one level. A merit is the log of the gain per unit cost, or -inf if ruled out."""

    points: np.ndarray
    merits: np.ndarray

    def best(self, count: int) -> np.ndarray:
        return self.points[np.argsort(-self.merits, kind="stable")[:count]]

    def joined(self, other: "Tried") -> "Tried":
        return Tried(*map(np.concatenate, zip(other, self, strict=True)))


@dataclass(frozen=True, eq=False)
class RunSearch:
    """Try an even sample, ascend from its best points, and then try neighbours of the best so far.

    The ascent follows the gain's gradient in a box. The neighbours serve all that it cannot see:
    whole numbers, categories, limits, failed runs, and costs that vary.
    """

    criterion: Criterion
    question: Question
    failures: Failures | None

    def best(self, made: Runs, is_exact: np.ndarray, rng: np.random.Generator) -> Pick | None:
        """None if all runs are ruled out. `is_exact` says which levels are free of noise."""
        region, costs = self.question.region, self.question.costs
        share = _NEAR if self.question.candidates is None else _SAME
        best, largest_gain, offers = np.full(len(is_exact), -np.inf), -np.inf, {}
        for level, (points, merits) in zip(costs.levels.tolist(), self._run(rng), strict=True):
            room = made.room(level, points, share, region, self.question.variables.names)
            if (is_open := (merits > -np.inf) & ~(is_exact[level] & (room <= 1))).any():
                points, merits, room = points[is_open], merits[is_open], room[is_open]
                best[level], offers[level] = merits.max(), points[[merits.argmax(), room.argmax()]]
                largest_gain = max(largest_gain, (merits + costs.log_at(points, level)).max())
        if not offers:
            return None
        level, is_spent = int(best.argmax()), bool(largest_gain < self.criterion.negligible)
        most_gainful, farthest = offers[level]
        # With nothing to gain, a run is best spent where it could surprise the model.
        x = farthest if is_spent and is_exact[level] else most_gainful
        return Pick(x, level, np.exp(best), is_spent)

    def _run(self, rng: np.random.Generator) -> list[Tried]:
        """For each level that may be run, the points that were tried."""
        region = self.question.region
        hints = self.criterion.hints
        levels = self.question.costs.levels
        if self.question.candidates is not None:
            return [self._tried(self.question.candidates, level) for level in levels]
        pool = region.sample(_CHUNK if hints is None else 4 * _CHUNK, rng)
        if hints is not None:
            spread = np.linspace(0, len(hints) - 1, _HINTED).astype(int)
            pool[-_HINTED:] = region.around(hints[spread], _HINTED, rng)
        tried = [self._tried(pool, level) for level in levels]
        if (term := self.criterion.differentiable) is not None:
            optima = self._ascended(term, np.array([own.best(_STARTS) for own in tried]))
            ends = map(self._tried, map(region.nearest, optima), levels)
            tried = [*map(Tried.joined, tried, ends)]
            sees_all = self.failures is None and not self.question.costs.functions
            if sees_all and region.is_plain_box and not self.question.fidelity.is_fidelity.any():
                return tried
        return [self._refined(own, level, rng) for own, level in zip(tried, levels, strict=True)]

    def _tried(self, x: np.ndarray, level: int) -> Tried:
        merits, is_allowed = np.full(len(x), -np.inf), self.question.region.allows(x)
        if len(allowed := x[is_allowed]):
            log_gain, levels = self.criterion.log_gain, np.full(_CHUNK, level)
            (gains,) = in_chunks(lambda rows: [log_gain(rows, levels)], allowed, _CHUNK)
            merits[is_allowed] = gains - self.question.costs.log_at(allowed, level)
        if np.isnan(merits).any():
            raise ValueError(
                "The gain is not finite; keep to where the model's functions are defined."
            )
        return Tried(x, merits if self.failures is None else merits + self.failures.log_success(x))

    def _refined(self, tried: Tried, level: int, rng: np.random.Generator) -> Tried:
        for count in range(1, _MOST_ROUNDS + 1):
            before = tried.merits.max()
            near = self.question.region.around(tried.best(1), _CHUNK, rng)
            tried = tried.joined(self._tried(near, level))
            if count >= _FEWEST_ROUNDS and tried.merits.max() <= before + _PROGRESS:
                break
        return tried

    def _ascended(self, term: Any, starts: np.ndarray) -> np.ndarray:
        """From the starts (levels, _STARTS, d), with the level as a last coordinate.

        A start keeps its level and its fidelity, since the ascent does not know what they cost.
        """
        lower, upper = self.question.region.lower, self.question.region.upper
        flat = np.c_[starts.reshape(-1, len(lower)), np.repeat(self.question.costs.levels, _STARTS)]
        is_kept = np.append(self.question.fidelity.is_fidelity, True)
        least, most = (np.where(is_kept, flat, np.append(end, 0)) for end in (lower, upper))
        rows = max(level.conditioned.workload.rows for level in term.levels)
        target = Target(
            _cost_and_gradient,
            term,
            size=flat.shape[1],
            rows=rows,
            lanes=_LANES,
            stage="suggesting",
        )
        step = np.append(np.where(upper > lower, upper - lower, 1.0) / 8, 1.0)
        (ends,) = scheduler.run_all([race(target, flat, (least, most), step, tolerance=5e-3)])
        return ends.points[:, :-1].reshape(starts.shape)


def _cost_and_gradient(point: Array, term: Any) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        return -term.log_gain(point[None, :-1], point[-1:].round().astype(int))[0]

    return jax.value_and_grad(cost)(point)
