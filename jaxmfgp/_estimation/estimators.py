"""The recursive estimator: one level at a time, given the posterior of the level below.

Wherever it appears, `warm` is an earlier estimate to start from as well.
"""

import numpy as np

from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import em
from jaxmfgp._estimation.objectives import Direct, Objective, Profiled
from jaxmfgp._estimation.search import Optimum, Task, maximise
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._runtime.scheduler import Job

_WARM_UP_ITERATIONS = 3


def fit_lowest(
    problem: Subproblem,
    profiled: Space,
    settings: Settings,
    rng: np.random.Generator,
    warm: Values | None,
) -> Job[Optimum]:
    task = profiled_task(problem, profiled, rng)
    return (yield from search(task, profiled.guess, warm, settings, rng))


def fit_upper(
    problem: Subproblem,
    space: Space,
    settings: Settings,
    rng: np.random.Generator,
    warm: Values | None,
) -> Job[Optimum]:
    """EM gains most in its first closed-form steps and then crawls, so direct search finishes."""
    params, history = space.guess, []
    for _ in range(_WARM_UP_ITERATIONS):
        value, _, updated = em.iterate(problem, params)
        if not all(np.isfinite(leaf).all() for leaf in (value, *updated.values())):
            break
        history.append(value)
        params = updated
    optimum = yield from search(direct_task(problem, space, rng), params, warm, settings, rng)
    history.append(optimum.report.log_likelihood)
    return optimum._replace(report=optimum.report._replace(em_history=tuple(history)))


def profiled_task(problem: Subproblem, profiled: Space, rng: np.random.Generator) -> Task:
    return _task(Profiled((problem.covariance,), problem.can_rescale), problem, profiled, rng)


def direct_task(problem: Subproblem, space: Space, rng: np.random.Generator) -> Task:
    return _task(Direct((problem.covariance,)), problem, space, rng)


def search(
    task: Task, guess: Values, warm: Values | None, settings: Settings, rng: np.random.Generator
) -> Job[Optimum]:
    starts = task.box.starts(settings.n_starts, rng)
    starts[0] = task.encode([guess])
    seeds = starts[:0] if warm is None else task.encode([warm])[None]
    return (yield from maximise(task, starts, seeds, settings.search))


def _task(
    objective: Objective, problem: Subproblem, space: Space, rng: np.random.Generator
) -> Task:
    level = problem.level
    return Task(
        f"level {level.index}",
        objective,
        [space],
        lambda n: [level.rows(problem.below, level.subset(n, rng))],
        len(level),
    )
