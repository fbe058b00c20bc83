"""Multi-start maximisation: race all starts on few rows, and spend all rows on the finalists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmfgp._core.types import Params, Rows
from jaxmfgp._errors import FitError
from jaxmfgp._estimation.objectives import Objective
from jaxmfgp._estimation.reports import Report, Start
from jaxmfgp._estimation.space import Box, Space
from jaxmfgp._runtime.scheduler import Job, Target
from jaxmfgp._solvers.lbfgsb import Polished, polish
from jaxmfgp._solvers.race import Field, descend

_FINALISTS = 4
# Fine structure looks like noise on few rows, so two starts wait for the second rung, and begin
# there with length scales of this many spacings between rows.
_PROBE_SPACINGS = (1.5, 4.0)


@dataclass(frozen=True)
class Task:
    """An objective over some levels' spaces; `rows(n)` gives it at most n rows of each level."""

    stage: str
    objective: Objective
    spaces: Sequence[Space]
    rows: Callable[[int], Sequence[Rows]]
    n_rows: int

    @property
    def box(self) -> Box:
        return Box(*map(np.concatenate, zip(*(space.box for space in self.spaces), strict=True)))

    def encode(self, params: Sequence[Params]) -> np.ndarray:
        return np.concatenate([s.encode(p) for s, p in zip(self.spaces, params, strict=True)])

    def target(self, n: int) -> Target:
        rows = self.rows(n)
        units = [space.units for space in self.spaces]
        return Target(self.objective, (units, rows), len(rows[0].z), self.stage)

    def rungs(self) -> list[int]:
        """The growing numbers of rows that the starts run on."""
        levels = [space.level for space in self.spaces]
        size = min(64 + 16 * (len(levels[0].span) // 2), 160)
        size = max(size, *(3 * level.n_coefficients for level in levels))
        sizes = []
        while size * 1.4 < self.n_rows:
            sizes.append(size)
            size *= 4
        return [*sizes, self.n_rows]


class Optimum(NamedTuple):
    params: list[Params]
    report: Report


def maximise(task: Task, starts: np.ndarray, seeds: np.ndarray, *, race: bool) -> Job[Optimum]:
    """The best optimum from `starts` and from `seeds`, good guesses that only run on all rows.

    Without `race`, every start runs L-BFGS-B on all rows.
    """
    box, points = task.box, np.vstack([starts, seeds])
    outcomes = [Start("failed", -np.inf, 0, 0)] * len(points)
    if race:
        target, finalists, scales = yield from _race(task, points, len(starts), outcomes)
    else:
        target, finalists = task.target(task.n_rows), np.arange(len(points))
        scales = np.ones_like(points)
    tolerance = 1e-3 if race and target.rows > 400 else 1e-5
    ends = [polish(target, points[i], box[:2], scales[i], tolerance) for i in finalists]
    for i, end in zip(finalists, ends, strict=True):
        outcomes[i] = _outcome(end, _count(target), outcomes[i].evaluations)
    best = min(ends, key=lambda end: end.cost, default=None)
    if best is None or best.result is None:
        raise FitError(
            f"All {len(points)} starts failed at {task.stage}: the likelihood or its gradient was "
            "never finite. A kernel of your own must be positive definite, with a finite gradient "
            "at zero distance (use kernels.distance); otherwise let the noise be estimated."
        )
    splits = np.cumsum([len(space.box.step) for space in task.spaces])[:-1]
    parts = zip(task.spaces, np.split(best.point, splits), strict=True)
    at_bounds = tuple(bound for space, part in parts for bound in space.at_bounds(part))
    _, _, value, params = best.result
    params = [Params(*map(np.asarray, level)) for level in params]
    return Optimum(
        params, Report(task.stage, float(value), best.converged, at_bounds, (*outcomes,))
    )


def _race(
    task: Task, points: np.ndarray, n_starts: int, outcomes: list[Start]
) -> Job[tuple[Target, np.ndarray, np.ndarray]]:
    """Move `points` and fill `outcomes`; return the full target, the finalists, and step sizes."""
    box, rungs = task.box, task.rungs() if n_starts else [task.n_rows]
    curvatures = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
    entries = np.where(np.arange(len(points)) < n_starts, 0, len(rungs) - 1)
    if len(rungs) > 1 and len(task.spaces) == 1 and n_starts >= 2 * len(_PROBE_SPACINGS):
        for i, spacings in enumerate(_PROBE_SPACINGS, n_starts - len(_PROBE_SPACINGS)):
            points[i], entries[i] = task.spaces[0].short_start(spacings, rungs[1]), 1
    runners = np.zeros(0, int)
    for rung, (size, following) in enumerate(zip(rungs, [*rungs[1:], None], strict=True)):
        runners = np.append(runners, np.flatnonzero(entries == rung))
        target = task.target(size)
        field = yield from descend(
            target,
            points[runners],
            box[:2],
            box.step,
            curvatures=curvatures[runners],
            tolerance=1e-3 if target.rows <= 200 else 2e-2,
            margin=2.0 if following is None else 6.0,
        )
        points[runners], curvatures[runners] = field.points, field.curvatures
        offset = _offset(task, target)
        for i, status, cost, used in zip(
            runners, field.statuses, field.costs, field.evaluations, strict=True
        ):
            total = outcomes[i].evaluations + int(used)
            outcomes[i] = Start(status, float(-cost - offset), _count(target), total)
        if following is None:
            runners = runners[_distinct(field, margin=0.2)[:2]]
        elif np.isfinite(field.costs).any():
            runners = runners[_distinct(field, margin=6.0)[:_FINALISTS]]
            curvatures *= np.sqrt(following / size)
    stiffness = np.maximum(np.einsum("kii->ki", curvatures), 1e-2)
    return target, runners, box.step / np.sqrt(stiffness)


def _distinct(field: Field, margin: float) -> np.ndarray:
    """The starts near the best, best first, one for each optimum. Plateaus count as one."""
    chosen: list[int] = []
    for i in np.argsort(field.costs, kind="stable"):
        if not np.isfinite(field.costs[i]) or field.costs[i] > field.costs.min() + margin:
            break
        if not chosen or (
            field.statuses[i] != "merged" and field.costs[i] > field.costs[chosen[-1]] + 0.05
        ):
            chosen.append(i)
    return np.array(chosen, int)


def _count(target: Target) -> int:
    return int(target.data[1][0].mask.sum())


def _offset(task: Task, target: Target) -> float:
    """What standardising the outputs adds to the log-likelihood."""
    counts = -np.diff([*(rows.mask.sum() for rows in target.data[1]), 0])
    return float(counts @ np.log([space.level.spread for space in task.spaces]))


def _outcome(end: Polished, rows: int, earlier: int) -> Start:
    if end.result is None:
        return Start("failed", -np.inf, rows, earlier + end.evaluations)
    status = "converged" if end.converged else "limit"
    return Start(status, float(end.result[2]), rows, earlier + end.evaluations)
