"""Estimate a large level's parameters from the exact likelihood of many small batches of rows.

Unlike the collapsed bound, this does not stretch the length scales to suit the inducing points, so
they remain a fair test of whether there are enough points.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmfgp._core.types import Array, Params
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import recursive
from jaxmfgp._estimation.search import Optimum
from jaxmfgp._estimation.space import Space
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.precision import float64
from jaxmfgp._runtime.scheduler import Job

_BATCH_ROWS = 768
_STEPS = 80


def fit_level(
    space: Space, settings: Settings, rng: np.random.Generator, warm: Params | None
) -> Job[Optimum]:
    """Search one batch from all starts, then follow Adam through fresh batches."""
    task = recursive.level_task(replace(space, closed_form=True), rng)
    one_batch = replace(task, n_rows=min(task.n_rows, _BATCH_ROWS))
    optimum = yield from recursive.search(one_batch, space.first_guess(), warm, settings, rng)
    if task.n_rows <= _BATCH_ROWS:
        return optimum
    point, box, visited = task.encode(optimum.params), task.box, []
    with float64():
        state = programs.compiled(_adam().init)(point)
        for _ in range(_STEPS):
            cost, gradient, _, (params,) = task.target(_BATCH_ROWS).at(point)
            if np.isfinite([cost, *gradient]).all():
                visited.append(params)
                move, state = programs.compiled(_adam().update)(gradient, state)
                point = np.clip(point + np.asarray(move) * box.step, box.lower, box.upper)
    settled = visited[len(visited) // 2 :] or optimum.params
    params = jax.tree.map(_mean, *settled)
    at_bounds = task.spaces[0].at_bounds(task.encode([params]))
    return optimum._replace(params=[params], report=optimum.report._replace(at_bounds=at_bounds))


def _mean(*values: Array) -> Array:
    return np.asarray(np.mean(values, axis=0))


@cache
def _adam() -> Any:
    import optax  # only large fits pay for the import

    return optax.adam(optax.cosine_decay_schedule(0.15, _STEPS, alpha=0.1), b1=0.7)
