"""Estimate a large level's parameters from the exact likelihood of many small batches of rows.

Unlike the collapsed bound, this does not stretch the length scales to suit the inducing points, so
they remain a fair test of whether there are enough points.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmfgp._estimation.search import Optimum, Search, Task
from jaxmfgp._math.types import Array
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.scheduler import Job

_BATCH_ROWS = 768
_STEPS = 80


def maximise(task: Task, search: Search) -> Job[Optimum]:
    """Search one batch from all starts, then follow Adam through fresh batches."""
    # One batch is cheap, so it gets all the starts even if a nearby optimum is known. The exception
    # is a batch of all rows: a full search could then bend the fit to their outliers, and there is
    # no fresh batch to undo that.
    if search.near is not None and task.n_rows > _BATCH_ROWS:
        search = search._replace(warm=search.near.params[0], near=None)
    one_batch = replace(task, n_rows=min(task.n_rows, _BATCH_ROWS))
    optimum = yield from search.run(one_batch, task.spaces[0].guess)
    if task.n_rows <= _BATCH_ROWS:
        return optimum
    point, box, visited = task.encode(optimum.params), task.box, []
    state = programs.run(_first_state, point)
    for _ in range(_STEPS):
        cost, gradient, (params,) = task.target(_BATCH_ROWS).at(point)
        if np.isfinite([cost, *gradient]).all():
            visited.append(params)
            move, state = programs.run(_adam_step, gradient, state)
            point = np.clip(point + np.asarray(move) * box.step, *box.bounds)
    settled = visited[len(visited) // 2 :] or optimum.params
    params = jax.tree.map(_mean, *settled)
    point = task.encode([params])
    return task.optimum([params], point, optimum.report._replace(at_bounds=task.at_bounds(point)))


def _mean(*values: Array) -> Array:
    return np.asarray(np.mean(values, axis=0))


def _first_state(point: Array) -> Any:
    return _adam().init(point)


def _adam_step(gradient: Array, state: Any) -> tuple[Array, Any]:
    return _adam().update(gradient, state)


def _adam() -> Any:
    import optax  # only large fits pay for the import

    return optax.adam(optax.cosine_decay_schedule(0.15, _STEPS, alpha=0.1), b1=0.7)
