"""Search a region for the runs that gain most."""

from typing import Any

import jax
import numpy as np

from jaxmfgp._algorithms.race import race
from jaxmfgp._decisions.criteria import CHUNK, Criterion
from jaxmfgp._decisions.region import Region
from jaxmfgp._math.types import Array
from jaxmfgp._runtime import scheduler
from jaxmfgp._runtime.lanes import Target

_STARTS = 4  # for each level
_LANES = 8
_ROUNDS = 4


def search(
    criterion: Criterion, levels: np.ndarray, region: Region, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each level, the points that were tried, and their log gains."""
    pool = region.sample(CHUNK if criterion.hints is None else 4 * CHUNK, rng)
    if criterion.hints is not None:
        pool[-32:] = region.around(criterion.hints, 32, rng)
    points = np.broadcast_to(pool, (len(levels), *pool.shape))
    table = criterion.log_gains(pool, levels)
    has_gradient = len(criterion.terms) == 1  # a program for all parts would compile for minutes

    def tried(new: np.ndarray, gains: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        if gains is None:
            gains = np.vstack([*map(criterion.log_gains, new, levels[:, None])])
        return np.concatenate([new, points], axis=1), np.hstack([gains, table])

    if has_gradient:
        starts = pool[np.argsort(-table, axis=1)[:, :_STARTS]]
        optima, gains = _ascended(criterion.terms[0], starts, levels, region)
        is_final = not region.integers and criterion.failures is None  # the ascent knows neither
        points, table = tried(region.nearest(optima), gains if is_final else None)
    is_smooth = has_gradient and region.is_continuous and criterion.failures is None
    for _ in range(0 if is_smooth else _ROUNDS):
        best = points[np.arange(len(levels)), table.argmax(1)]
        points, table = tried(np.array([region.around(own, CHUNK, rng) for own in best]), None)
    return points, table


def _ascended(
    term: Any, starts: np.ndarray, levels: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """The level is a last coordinate. Like a category, it has no gradient, and so stays."""
    lower, upper = region.lower, region.upper
    flat = np.column_stack([starts.reshape(-1, len(lower)), np.repeat(levels, _STARTS)])
    rows = max(level.n_conditioned for level in term.levels)
    target = Target(
        _cost_and_gradient, term, size=len(lower) + 1, rows=rows, lanes=_LANES, stage="suggesting"
    )
    limits = np.append(lower, 0), np.append(upper, levels.max())
    step = np.append(np.where(upper > lower, upper - lower, 1.0) / 8, 1.0)
    (ends,) = scheduler.run_all([race(target, flat, limits, step, tolerance=5e-3)])
    return ends.points[:, :-1].reshape(starts.shape), -ends.costs.reshape(-1, _STARTS)


def _cost_and_gradient(point: Array, term: Any) -> tuple[Array, Array]:
    def cost(point: Array) -> Array:
        return -term.log_gain(point[None, :-1], point[-1:].round().astype(int))[0]

    return jax.value_and_grad(cost)(point)
