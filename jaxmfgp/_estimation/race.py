"""The race: projected BFGS on many starts in lockstep, one vmapped evaluation a round.

It only finds the basins; L-BFGS-B finishes the best. A vmapped `jaxopt.LBFGSB` would do both, but
takes longer to compile for each new shape than a whole fit should take to run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmfgp._runtime.lanes import Stack, Target
from jaxmfgp._runtime.scheduler import Job, Request

_MAX_EVALUATIONS = 200
_MAX_MOVE = 1.5  # in steps, along any coordinate
_MERGE_DISTANCE = 0.15
_TINY = 1e-40


@dataclass
class Starts:
    """Each start's rules and state. Gradients and Hessians are in units of its step."""

    lower: np.ndarray
    upper: np.ndarray
    step: np.ndarray
    tolerance: np.ndarray
    margin: np.ndarray
    points: np.ndarray
    hessians: np.ndarray  # BFGS's approximations
    costs: np.ndarray
    gradients: np.ndarray
    results: np.ndarray  # all that the target gave there, packed
    step_lengths: np.ndarray  # shares of Newton's step, below 1 while backtracking
    last_gains: np.ndarray
    evaluations: np.ndarray
    statuses: np.ndarray


def race(
    target: Target,
    points: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    step: np.ndarray,
    *,
    hessians: np.ndarray | None = None,
    tolerance: float,
    margin: float = np.inf,
) -> Job[Starts]:
    """Minimise from each point, until the fall in cost that BFGS predicts is below `tolerance`.

    A start stops early once it has joined a better one, or trails the best by more than `margin`
    beyond what it can still hope to gain.
    """
    count, size = points.shape
    starts = Starts(
        lower=np.full(points.shape, bounds[0]),
        upper=np.full(points.shape, bounds[1]),
        step=np.full(points.shape, step),
        tolerance=np.full(count, tolerance),
        margin=np.full(count, margin),
        points=points,
        hessians=np.tile(np.eye(size), (count, 1, 1)) if hessians is None else hessians,
        costs=np.zeros(count),
        gradients=np.zeros(points.shape),
        results=np.zeros((count, 0)),
        step_lengths=np.ones(count),
        last_gains=np.full(count, np.inf),
        evaluations=np.ones(count, int),
        statuses=np.full(count, "running", object),
    )
    return (yield Request(_run_together, target, starts))


def _run_together(stack: Stack, requests: Sequence[Request]) -> list[Starts]:
    """Several races as one, since a round's arithmetic costs as much for few starts as for many."""
    races = [vars(request.arguments) for request in requests]
    starts = Starts(**{name: np.concatenate([own[name] for own in races]) for name in races[0]})
    counts = np.array([len(own["points"]) for own in races])
    indices = np.repeat([request.target.index for request in requests], counts)

    def evaluate(live: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        results = stack.evaluate_packed(points, indices[live])
        costs, gradients = stack.unpack(results)[:2]
        is_usable = np.isfinite(costs) & (np.abs(gradients) < 1 / _TINY).all(1)
        gradients = np.where(is_usable[:, None], gradients, 0.0) * starts.step[live]
        return np.where(is_usable, costs, np.inf), gradients, results

    _descend(starts, _rivals(counts), evaluate)
    own = (indices == request.target.index for request in requests)
    return [Starts(*(array[mine] for array in vars(starts).values())) for mine in own]


def _rivals(counts: np.ndarray) -> np.ndarray:
    """For each start, the positions of all starts of its race; short rows repeat their last."""
    table = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return np.repeat(table + (counts.cumsum() - counts)[:, None], counts, axis=0)


def _descend(starts: Starts, rivals: np.ndarray, evaluate: Callable[..., Any]) -> None:
    starts.costs, starts.gradients, starts.results = evaluate(np.arange(len(rivals)), starts.points)
    starts.statuses[np.isinf(starts.costs)] = "failed"
    live = np.flatnonzero(np.isfinite(starts.costs))
    while len(live):
        directions = _newton_directions(starts, live)
        is_going = _stop_finished(starts, live, rivals[live], directions)
        live, directions = live[is_going], directions[is_going]
        if len(live):
            trials = _trial_points(starts, live, directions)
            _accept_or_backtrack(starts, live, trials, *evaluate(live, trials))


def _newton_directions(starts: Starts, live: np.ndarray) -> np.ndarray:
    """Newton's direction among the coordinates that no bound holds back."""
    points, gradients, hessians = starts.points[live], starts.gradients[live], starts.hessians[live]
    at_lower, at_upper = points <= starts.lower[live], points >= starts.upper[live]
    free = ~((at_lower & (gradients >= 0)) | (at_upper & (gradients <= 0)))
    diagonals = np.where(free, 1e-10 * hessians.diagonal(0, 1, 2) + 1e-12, 1.0)
    reduced = hessians * free[:, :, None] * free[:, None, :]
    reduced += diagonals[:, :, None] * np.eye(points.shape[1])
    return -np.linalg.solve(reduced, (gradients * free)[:, :, None])[:, :, 0]


def _stop_finished(
    starts: Starts, live: np.ndarray, rivals: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Which starts go on. If one has several reasons to stop, the last one here is reported."""
    costs, tolerance = starts.costs[live], starts.tolerance[live]
    predicted_gains = -(starts.gradients[live] * directions).sum(1) / 2
    pace = np.maximum(predicted_gains, starts.last_gains[live])
    is_stuck = starts.step_lengths[live] < 1e-5
    reasons = {
        "limit": starts.evaluations[live] >= _MAX_EVALUATIONS,
        "outrun": costs - 30 * pace > starts.costs[rivals].min(1) + starts.margin[live],
        "merged": _has_joined(starts, live, rivals),
        "converged": (pace < tolerance) | (predicted_gains < tolerance / 100) | is_stuck,
    }
    for status, applies in reasons.items():
        starts.statuses[live[applies]] = status
    return ~np.any([*reasons.values()], axis=0)


def _has_joined(starts: Starts, live: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    scaled = (starts.points / starts.step).T
    is_near = (np.abs(scaled[:, live, None] - scaled[:, rivals]) < _MERGE_DISTANCE).all(0)
    return (is_near & (starts.costs[rivals] < starts.costs[live, None])).any(1)


def _trial_points(starts: Starts, live: np.ndarray, directions: np.ndarray) -> np.ndarray:
    excess = np.maximum(np.abs(directions).max(1) / _MAX_MOVE, 1.0)
    moves = (starts.step_lengths[live] / excess)[:, None] * directions * starts.step[live]
    return (starts.points[live] + moves).clip(starts.lower[live], starts.upper[live])


def _accept_or_backtrack(
    starts: Starts,
    live: np.ndarray,
    trials: np.ndarray,
    costs: np.ndarray,
    gradients: np.ndarray,
    results: np.ndarray,
) -> None:
    """Move where Armijo's condition holds; elsewhere shorten the step to a parabola's minimum."""
    starts.evaluations[live] += 1
    moves = (trials - starts.points[live]) / starts.step[live]
    slopes, rises = (starts.gradients[live] * moves).sum(1), costs - starts.costs[live]
    is_better = rises < 1e-4 * np.minimum(slopes, 0)

    parabola = np.abs(slopes) / np.maximum(2 * (rises - slopes), np.abs(slopes) + 1e-300)
    shortened = starts.step_lengths[live] * parabola.clip(0.1, 0.5)
    starts.step_lengths[live] = np.where(is_better, 1.0, shortened)

    moved = live[is_better]
    changes = gradients[is_better] - starts.gradients[moved]
    starts.hessians[moved] = _bfgs_update(starts.hessians[moved], moves[is_better], changes)
    starts.points[moved], starts.last_gains[moved] = trials[is_better], -rises[is_better]
    starts.costs[moved], starts.gradients[moved] = costs[is_better], gradients[is_better]
    starts.results[moved] = results[is_better]


def _bfgs_update(hessians: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """With Powell's damping, which keeps the Hessian positive definite."""
    expected = np.einsum("kij,kj->ki", hessians, moves)
    predicted = np.maximum((moves * expected).sum(1), _TINY)
    observed = (moves * changes).sum(1)
    trust = 0.8 * predicted / np.maximum(predicted - observed, 0.8 * predicted)
    changes = expected + trust[:, None] * (changes - expected)
    added = changes / np.sqrt(np.maximum(observed, 0.2 * predicted))[:, None]
    removed = expected / np.sqrt(predicted)[:, None]
    updated = hessians + added[:, :, None] * added[:, None] - removed[:, :, None] * removed[:, None]
    # Rounding can cost a very stiff Hessian its definiteness; it then starts afresh.
    is_sound = (predicted > _TINY) & (updated.diagonal(0, 1, 2) > 0).all(1)
    is_sound &= np.abs(updated).max((1, 2), initial=0) < 1 / _TINY
    return np.where(is_sound[:, None, None], updated, np.eye(moves.shape[1]))
