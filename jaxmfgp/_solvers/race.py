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


@dataclass
class Field:
    """The starts' state. Curvatures are in units of the step along each coordinate."""

    points: np.ndarray
    curvatures: np.ndarray
    costs: np.ndarray
    evaluations: np.ndarray
    statuses: np.ndarray


def descend(
    target: Target,
    points: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    step: np.ndarray,
    *,
    curvatures: np.ndarray | None = None,
    tolerance: float,
    margin: float = np.inf,
) -> Job[Field]:
    """Minimise from each point until the gain in sight falls below `tolerance`.

    A start stops early once it has joined a better one, or trails the best by more than `margin`
    beyond what it can still hope to gain.
    """
    count, size = points.shape
    costs, gradients = _usable((yield from target.ask(points)), step)
    statuses = np.where(np.isfinite(costs), "running", "failed").astype(object)
    curvatures = np.tile(np.eye(size), (count, 1, 1)) if curvatures is None else curvatures.copy()
    field = Field(points.copy(), curvatures, costs, np.ones(count, int), statuses)
    fractions, gains = np.ones(count), np.full(count, np.inf)
    while len(live := np.flatnonzero(statuses == "running")):
        directions = _newton(field.points[live], gradients[live], curvatures[live], bounds)
        hopes = -(gradients[live] * directions).sum(1) / 2
        pace = np.maximum(hopes, gains[live])
        statuses[live[field.evaluations[live] >= _MAX_EVALUATIONS]] = "limit"
        statuses[live[costs[live] - 30 * pace > costs.min() + margin]] = "outrun"
        statuses[live[_has_joined(field, live, step)]] = "merged"
        has_settled = (pace < tolerance) | (hopes < tolerance / 100) | (fractions[live] < 1e-5)
        statuses[live[has_settled]] = "converged"
        going = statuses[live] == "running"
        if not going.any():
            break
        live, directions = live[going], directions[going]
        lengths = fractions[live] / np.maximum(np.abs(directions).max(1) / _MAX_MOVE, 1.0)
        trials = np.clip(field.points[live] + lengths[:, None] * directions * step, *bounds)
        new_costs, new_gradients = _usable((yield from target.ask(trials)), step)
        field.evaluations[live] += 1
        moves = (trials - field.points[live]) / step
        slopes, rises = (gradients[live] * moves).sum(1), new_costs - costs[live]
        better = rises < 1e-4 * np.minimum(slopes, 0)
        parabola = np.abs(slopes) / np.maximum(2 * (rises - slopes), np.abs(slopes) + 1e-300)
        fractions[live] = np.where(better, 1.0, fractions[live] * np.clip(parabola, 0.1, 0.5))
        moved = live[better]
        changes = new_gradients[better] - gradients[moved]
        curvatures[moved] = _updated(curvatures[moved], moves[better], changes)
        field.points[moved], gains[moved] = trials[better], -rises[better]
        costs[moved], gradients[moved] = new_costs[better], new_gradients[better]
    return field


def _usable(results: Sequence[np.ndarray], step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    costs, gradients = results[:2]
    finite = np.isfinite(costs) & (np.abs(gradients) < 1 / _TINY).all(1)
    return np.where(finite, costs, np.inf), np.where(finite[:, None], gradients, 0.0) * step


def _newton(
    points: np.ndarray,
    gradients: np.ndarray,
    curvatures: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Newton's direction among the coordinates that no bound holds back."""
    at_lower, at_upper = points <= bounds[0], points >= bounds[1]
    free = ~((at_lower & (gradients >= 0)) | (at_upper & (gradients <= 0)))
    diagonals = np.where(free, 1e-10 * np.einsum("kii->ki", curvatures) + 1e-12, 1.0)
    reduced = curvatures * free[:, :, None] * free[:, None, :]
    reduced += diagonals[:, :, None] * np.eye(points.shape[1])
    return -np.linalg.solve(reduced, (gradients * free)[:, :, None])[:, :, 0]


def _updated(curvatures: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The BFGS update with Powell's damping, which keeps the curvature positive definite."""
    expected = np.einsum("kij,kj->ki", curvatures, moves)
    predicted = np.maximum((moves * expected).sum(1), _TINY)
    observed = (moves * changes).sum(1)
    trust = 0.8 * predicted / np.maximum(predicted - observed, 0.8 * predicted)
    changes = expected + trust[:, None] * (changes - expected)
    added = changes / np.sqrt(np.maximum(observed, 0.2 * predicted))[:, None]
    removed = expected / np.sqrt(predicted)[:, None]
    updated = (
        curvatures + added[:, :, None] * added[:, None] - removed[:, :, None] * removed[:, None]
    )
    # Rounding can cost a very stiff curvature its definiteness; it then starts afresh.
    is_sound = (predicted > _TINY) & (np.einsum("kii->ki", updated) > 0).all(1)
    is_sound &= np.abs(updated).max((1, 2), initial=0) < 1 / _TINY
    return np.where(is_sound[:, None, None], updated, np.eye(moves.shape[1]))


def _has_joined(field: Field, live: np.ndarray, step: np.ndarray) -> np.ndarray:
    scaled = field.points / step
    is_near = np.abs(scaled[live, None] - scaled[None]).max(2) < _MERGE_DISTANCE
    return (is_near & (field.costs[None] < field.costs[live, None])).any(1)
