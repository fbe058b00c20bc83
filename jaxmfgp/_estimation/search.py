"""Multi-start maximisation: race all starts on few rows, and spend all rows on the finalists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jaxmfgp._covariance.space import Box, Penalty, Space
from jaxmfgp._data.level_data import Rows
from jaxmfgp._errors import FitError
from jaxmfgp._estimation.lbfgsb import Finalist, Polished, polish
from jaxmfgp._estimation.objectives import Objective, System
from jaxmfgp._estimation.race import Starts, race
from jaxmfgp._math.types import SMALL_ROWS, Values
from jaxmfgp._runtime.lanes import Target, lanes_for
from jaxmfgp._runtime.scheduler import Job

_FINALISTS = 4
# Past this many rows, evaluations are too costly to spend on the last digits of a raced optimum.
_COSTLY_ROWS = 400
# Fine structure looks like noise on few rows, so two starts wait for the second subset, and begin
# there with length scales of this many spacings between rows.
_PROBE_SPACINGS = (1.5, 4.0)


class Start(NamedTuple):
    """How one start ended.

    Attributes:
        status: "converged"; "merged" with a better start; "outrun", too far behind to go on;
            "limit", out of evaluations or stopped on a slope by a likelihood that is not finite
            further on; or "failed", with no finite likelihood.
        log_likelihood: the objective at its end, on the rows that it last ran on.
        rows: how many those were. Values compare only at equal rows.
        evaluations: of the objective and its gradient.
    """

    status: str
    log_likelihood: float
    rows: int
    evaluations: int


class Report(NamedTuple):
    """One optimisation: of a level, or of all levels together.

    Attributes:
        stage: "level 0", "level 1", ... or "coupled".
        log_likelihood: what it reached; for a level, of its data given those below.
        converged: whether it met its stopping rule.
        at_bounds: (level, parameter, input index or None) for each parameter on a bound.
        starts: every start's outcome; for the paper's EM, those of the last M-step. There are
            none at a level that the preset only samples, whose estimate is its likeliest draw.
        em_history: the level's log-likelihood before each EM iteration, and at the end.
    """

    stage: str
    log_likelihood: float
    converged: bool
    at_bounds: tuple[tuple[int, str, int | None], ...]
    starts: tuple[Start, ...]
    em_history: tuple[float, ...] = ()


class Optimum(NamedTuple):
    params: list[Values]  # of each level in the task
    report: Report
    point: np.ndarray  # the same parameters, as coordinates
    penalty: float  # what the priors took from the objective there; the report leaves it out

    def of_a_sample(self) -> "Optimum":
        """The optimum with NaN as its log-likelihood, until conditioning on all rows gives it."""
        return self._replace(report=self.report._replace(log_likelihood=np.nan))


@dataclass(frozen=True)
class Task:
    """An objective over some levels' spaces; `rows(n)` gives it at most n rows of each level."""

    stage: str
    objective: Objective
    spaces: Sequence[Space]
    rows: Callable[[int], Sequence[Rows]]
    n_rows: int
    penalty: Penalty | None = None
    matrix_rows: int | None = None  # of its matrices, where those do not span all its rows

    # Whether few rows can hide what more would show, so that several optima must go on to those.
    subsets_can_mislead: ClassVar[bool] = True

    @cached_property
    def box(self) -> Box:
        return Box(*map(np.concatenate, zip(*(space.box for space in self.spaces), strict=True)))

    def encode(self, params: Sequence[Values]) -> np.ndarray:
        return np.concatenate([s.encode(p) for s, p in zip(self.spaces, params, strict=True)])

    def at_bounds(self, vector: np.ndarray) -> tuple[tuple[int, str, int | None], ...]:
        ends = np.cumsum([len(space.box.step) for space in self.spaces])
        parts = zip(self.spaces, np.split(vector, ends[:-1]), strict=True)
        return tuple(bound for space, part in parts for bound in space.at_bounds(part))

    def optimum(self, params: list[Values], point: np.ndarray, report: Report) -> Optimum:
        return Optimum(params, report, point, self.penalty_at(point))

    def penalty_at(self, point: np.ndarray) -> float:
        return 0.0 if self.penalty is None else float(self.penalty.at(point))

    def target(self, n: int) -> Target:
        rows = self.rows(n)
        data = ([space.transforms for space in self.spaces], rows, self.penalty)
        padded = len(rows[0].z)
        return Target(
            self.objective,
            data,
            size=len(self.box.step),
            rows=padded,
            lanes=lanes_for(padded),
            stage=self.stage,
            matrix_rows=self.matrix_rows,
            system=System(self.objective),
        )

    def subset_sizes(self) -> list[int]:
        """The growing numbers of rows that the starts run on."""
        levels = [space.level for space in self.spaces]
        size = min(64 + 16 * (len(levels[0].span) // 2), 160)
        size = max(size, *(3 * level.n_coefficients for level in levels))
        sizes = []
        while size * 1.4 < self.n_rows:
            sizes.append(size)
            size *= 4
        return [*sizes, self.n_rows]


class Search(NamedTuple):
    """How to search for one optimum.

    Attributes:
        strategy: "race" or "full", as `fit` describes them.
        warm: an earlier estimate, to start from as well.
        near: the optimum of a model that differs in one respect. It replaces the random starts.
    """

    n_starts: int
    strategy: str
    rng: np.random.Generator
    warm: Values | None = None
    near: Optimum | None = None

    def run(self, task: Task, guess: Values) -> Job[Optimum]:
        first = task.encode([guess])
        if self.near is not None:  # the guess is a second start, in case that optimum misleads
            seeds = np.array([np.clip(self.near.point, *task.box.bounds), first])
            starts, seeds = seeds[:0], seeds[: 1 if task.n_rows > _COSTLY_ROWS else 2]
        else:
            starts = task.box.starts(self.n_starts, self.rng)
            starts[0] = first
            seeds = starts[:0] if self.warm is None else task.encode([self.warm])[None]
        return (yield from maximise(task, starts, seeds, self.strategy))


def maximise(task: Task, starts: np.ndarray, seeds: np.ndarray, strategy: str) -> Job[Optimum]:
    """The best optimum from `starts` and from `seeds`, good guesses that only run on all rows.

    Under the "full" strategy, every start runs L-BFGS-B on all rows.
    """
    points = np.vstack([starts, seeds])
    outcomes = [Start("failed", -np.inf, 0, 0)] * len(points)
    if strategy == "race":
        target, finalists = yield from _race(task, points, len(starts), outcomes)
        tolerance = 1e-3 if target.rows > _COSTLY_ROWS else 1e-5
    else:
        target, tolerance = task.target(task.n_rows), 1e-5
        finalists = {i: Finalist(point, np.ones_like(point)) for i, point in enumerate(points)}
    bounds, origin = task.box.bounds, _cost_of_units(task, target)
    ends = [polish(target, finalist, bounds, tolerance, origin) for finalist in finalists.values()]
    for i, end in zip(finalists, ends, strict=True):
        outcomes[i] = _outcome(end, _count(target), outcomes[i].evaluations)
    best = min(ends, key=lambda end: end.cost, default=None)
    if best is None or best.result is None:
        raise FitError(
            f"All {len(points)} starts failed at {task.stage}: the likelihood or its gradient was "
            "never finite. A kernel of your own must be positive definite, with a finite gradient "
            "at zero distance (use kernels.distance); otherwise let the noise be estimated."
        )
    at_bounds = task.at_bounds(best.point)
    value = sum(space.level.log_jacobian for space in task.spaces) - best.cost
    value += task.penalty_at(best.point)
    report = Report(task.stage, value, best.converged, at_bounds, tuple(outcomes))
    return task.optimum(jax.tree.map(np.asarray, best.result[2]), best.point, report)


def _race(
    task: Task, points: np.ndarray, n_starts: int, outcomes: list[Start]
) -> Job[tuple[Target, dict[int, Finalist]]]:
    """Move `points` and fill `outcomes`; return the full target, and the finalists by start."""
    box, sizes = task.box, task.subset_sizes() if n_starts else [task.n_rows]
    hessians = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
    first_sizes = np.where(np.arange(len(points)) < n_starts, sizes[0], sizes[-1])
    can_probe = len(sizes) > 1 and len(task.spaces) == 1 and n_starts >= 2 * len(_PROBE_SPACINGS)
    if can_probe and task.subsets_can_mislead:
        for i, spacings in enumerate(_PROBE_SPACINGS, n_starts - len(_PROBE_SPACINGS)):
            points[i], first_sizes[i] = _fine_start(task.spaces[0], spacings, sizes[1]), sizes[1]
    runners, targets = np.zeros(0, int), [*map(task.target, sizes)]
    targets[0].later = targets[1:]
    for target, size, next_size in zip(targets, sizes, [*sizes[1:], None], strict=True):
        runners = np.append(runners, np.flatnonzero(first_sizes == size))
        ends = yield from race(
            target,
            points[runners],
            box.bounds,
            box.step,
            hessians=hessians[runners],
            tolerance=1e-3 if target.rows < SMALL_ROWS else 2e-2,
            margin=2.0 if next_size is None else 6.0,
        )
        points[runners], hessians[runners] = ends.points, ends.hessians
        by_runner = zip(runners, ends.statuses, ends.costs, ends.evaluations, strict=True)
        for i, status, cost, used in by_runner:
            total = outcomes[i].evaluations + int(used)
            outcomes[i] = Start(status, -float(cost), _count(target), total)
        if next_size is not None and np.isfinite(ends.costs).any():
            count = _FINALISTS if task.subsets_can_mislead else 2
            runners = runners[_distinct(ends, margin=6.0)[:count]]
            hessians *= np.sqrt(next_size / size)
    scales = box.step / np.sqrt(np.maximum(ends.hessians.diagonal(0, 1, 2), 1e-2))
    return target, {
        int(runners[i]): Finalist(ends.points[i], scales[i], target.unpack(ends.results[i]))
        for i in _distinct(ends, margin=0.2)[:2]
    }


def _fine_start(space: Space, spacings: float, rows: int) -> np.ndarray:
    """A start with little noise, and length scales of a few spacings between so many rows."""
    guess, share = space.guess, spacings * rows ** (-1 / len(space.level.span))
    ranges = 2 * guess["length_scales"]
    fine = {"length_scales": share * ranges, "noise_variance": guess["variance"] / 50}
    return space.encode(guess | fine)


def _distinct(ends: Starts, margin: float) -> np.ndarray:
    """The starts that ended within `margin` of the best, best first, one for each optimum.

    Starts that ended at nearly the same cost count as one, even if they are far apart.
    """
    chosen: list[int] = []
    for i in np.argsort(ends.costs, kind="stable"):
        if not np.isfinite(ends.costs[i]) or ends.costs[i] > ends.costs.min() + margin:
            break
        is_apart = ends.statuses[i] != "merged"
        if not chosen or (is_apart and ends.costs[i] > ends.costs[chosen[-1]] + 0.05):
            chosen.append(i)
    return np.array(chosen, int)


def _count(target: Target) -> int:
    return round(target.data[1][0].mask.sum())


def _cost_of_units(task: Task, target: Target) -> float:
    """The part of the cost that standardising the outputs would remove."""
    counts = -np.diff([*(rows.mask.sum() for rows in target.data[1]), 0])
    return float(counts @ np.log([space.level.spread for space in task.spaces]))


def _outcome(end: Polished, rows: int, earlier: int) -> Start:
    if end.result is None:
        return Start("failed", -np.inf, rows, earlier + end.evaluations)
    status = "converged" if end.converged else "limit"
    return Start(status, -end.cost, rows, earlier + end.evaluations)
