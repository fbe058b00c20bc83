"""The race: projected BFGS on many starts in lockstep, one vmapped evaluation a round.

It only finds the basins; L-BFGS-B finishes the best. A vmapped `jaxopt.LBFGSB` would do both, but
takes longer to compile for each new shape than a whole fit should take to run.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxmfgp._runtime.scheduler import Job, Target

_MAX_EVALUATIONS = 200
_MAX_MOVE = 1.5  # in steps, along any coordinate
_MERGE_DISTANCE = 0.15
_TINY = 1e-40

Bounds = tuple[np.ndarray, np.ndarray]


@dataclass
class Starts:
    """Each start's state. Gradients and Hessians are in units of the step along each coordinate."""

    points: np.ndarray
    costs: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray  # BFGS's approximations
    step_lengths: np.ndarray  # shares of Newton's step, below 1 while backtracking
    last_gains: np.ndarray
    evaluations: np.ndarray
    statuses: np.ndarray

    @property
    def running(self) -> np.ndarray:
        return np.flatnonzero(self.statuses == "running")


def race(
    target: Target,
    points: np.ndarray,
    bounds: Bounds,
    step: np.ndarray,
    *,
    hessians: np.ndarray | None = None,
    tolerance: float,
    margin: float = np.inf,
) -> Job[Starts]:
    """Minimise from each point until the gain in sight falls below `tolerance`.

    A start stops early once it has joined a better one, or trails the best by more than `margin`
    beyond what it can still hope to gain.
    """
    starts = _first_state(points, hessians, *_usable((yield from target.ask(points)), step))
    while len(live := starts.running):
        directions = _newton_directions(starts, live, bounds)
        _stop_finished(starts, live, directions, step, tolerance, margin)
        is_going = starts.statuses[live] == "running"
        if not is_going.any():
            break
        live, directions = live[is_going], directions[is_going]
        trials = np.clip(starts.points[live] + _moves(starts, live, directions) * step, *bounds)
        costs, gradients = _usable((yield from target.ask(trials)), step)
        _accept_or_backtrack(starts, live, trials, costs, gradients, step)
    return starts


def _first_state(
    points: np.ndarray, hessians: np.ndarray | None, costs: np.ndarray, gradients: np.ndarray
) -> Starts:
    count, size = points.shape
    return Starts(
        points=points.copy(),
        costs=costs,
        gradients=gradients,
        hessians=np.tile(np.eye(size), (count, 1, 1)) if hessians is None else hessians.copy(),
        step_lengths=np.ones(count),
        last_gains=np.full(count, np.inf),
        evaluations=np.ones(count, int),
        statuses=np.where(np.isfinite(costs), "running", "failed").astype(object),
    )


def _usable(results: Sequence[np.ndarray], step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    costs, gradients = results[:2]
    finite = np.isfinite(costs) & (np.abs(gradients) < 1 / _TINY).all(1)
    return np.where(finite, costs, np.inf), np.where(finite[:, None], gradients, 0.0) * step


def _newton_directions(starts: Starts, live: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Newton's direction among the coordinates that no bound holds back."""
    points, gradients, hessians = starts.points[live], starts.gradients[live], starts.hessians[live]
    at_lower, at_upper = points <= bounds[0], points >= bounds[1]
    free = ~((at_lower & (gradients >= 0)) | (at_upper & (gradients <= 0)))
    diagonals = np.where(free, 1e-10 * np.einsum("kii->ki", hessians) + 1e-12, 1.0)
    reduced = hessians * free[:, :, None] * free[:, None, :]
    reduced += diagonals[:, :, None] * np.eye(points.shape[1])
    return -np.linalg.solve(reduced, (gradients * free)[:, :, None])[:, :, 0]


def _stop_finished(
    starts: Starts,
    live: np.ndarray,
    directions: np.ndarray,
    step: np.ndarray,
    tolerance: float,
    margin: float,
) -> None:
    """Where several reasons to stop hold, the last one here is reported."""
    predicted_gains = -(starts.gradients[live] * directions).sum(1) / 2
    pace = np.maximum(predicted_gains, starts.last_gains[live])
    is_spent = starts.evaluations[live] >= _MAX_EVALUATIONS
    is_hopeless = starts.costs[live] - 30 * pace > starts.costs.min() + margin
    is_stuck = starts.step_lengths[live] < 1e-5
    has_settled = (pace < tolerance) | (predicted_gains < tolerance / 100) | is_stuck
    starts.statuses[live[is_spent]] = "limit"
    starts.statuses[live[is_hopeless]] = "outrun"
    starts.statuses[live[_has_joined(starts, live, step)]] = "merged"
    starts.statuses[live[has_settled]] = "converged"


def _has_joined(starts: Starts, live: np.ndarray, step: np.ndarray) -> np.ndarray:
    scaled = starts.points / step
    is_near = np.abs(scaled[live, None] - scaled[None]).max(2) < _MERGE_DISTANCE
    return (is_near & (starts.costs[None] < starts.costs[live, None])).any(1)


def _moves(starts: Starts, live: np.ndarray, directions: np.ndarray) -> np.ndarray:
    excess = np.maximum(np.abs(directions).max(1) / _MAX_MOVE, 1.0)
    return (starts.step_lengths[live] / excess)[:, None] * directions


def _accept_or_backtrack(
    starts: Starts,
    live: np.ndarray,
    trials: np.ndarray,
    costs: np.ndarray,
    gradients: np.ndarray,
    step: np.ndarray,
) -> None:
    """Move where Armijo's condition holds; elsewhere shorten the step to a parabola's minimum."""
    starts.evaluations[live] += 1
    moves = (trials - starts.points[live]) / step
    slopes, rises = (starts.gradients[live] * moves).sum(1), costs - starts.costs[live]
    is_better = rises < 1e-4 * np.minimum(slopes, 0)

    parabola = np.abs(slopes) / np.maximum(2 * (rises - slopes), np.abs(slopes) + 1e-300)
    shortened = starts.step_lengths[live] * np.clip(parabola, 0.1, 0.5)
    starts.step_lengths[live] = np.where(is_better, 1.0, shortened)

    moved = live[is_better]
    changes = gradients[is_better] - starts.gradients[moved]
    starts.hessians[moved] = _bfgs_update(starts.hessians[moved], moves[is_better], changes)
    starts.points[moved], starts.last_gains[moved] = trials[is_better], -rises[is_better]
    starts.costs[moved], starts.gradients[moved] = costs[is_better], gradients[is_better]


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
    is_sound = (predicted > _TINY) & (np.einsum("kii->ki", updated) > 0).all(1)
    is_sound &= np.abs(updated).max((1, 2), initial=0) < 1 / _TINY
    return np.where(is_sound[:, None, None], updated, np.eye(moves.shape[1]))
