"""The coupled estimator: all levels' parameters at once, started from the recursive estimate."""

from collections.abc import Sequence

import numpy as np

from jaxmfgp._data.functions import evaluate
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import Design, Rows
from jaxmfgp._estimation.estimators import Estimator
from jaxmfgp._estimation.objectives import Coupled
from jaxmfgp._estimation.search import Optimum, Search, Task, maximise
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._runtime.scheduler import Job


def fit_jointly(
    estimator: Estimator,
    problems: Sequence[Subproblem],
    recursive: Sequence[Values],
    search: Search,
) -> Job[Optimum]:
    levels, rng = [problem.level for problem in problems], search.rng
    spaces = [estimator.space(problem) for problem in problems]
    objective = Coupled(tuple(problem.covariance for problem in problems))
    task = Task(
        "coupled", objective, spaces, lambda n: _stacks(levels, n, rng), max(map(len, levels))
    )
    seeds = task.encode(recursive)[None]
    # Level 0's estimate barely changes in the joint fit, but an upper level may move to another of
    # its optima. So the further starts vary only the upper levels.
    starts = task.box.starts(-(-search.n_starts // 2), rng)
    lowest = spaces[0].encode(recursive[0])
    starts[:, : len(lowest)] = lowest
    further = estimator.coupled_starts(task, search.n_starts, rng)
    return (yield from maximise(task, np.vstack([further, starts]), seeds, search.strategy))


def _stacks(levels: Sequence[LevelData], n: int, rng: np.random.Generator) -> list[Rows]:
    """For each level, its rows and all above, with its own bases at every one of them."""
    by_level = [level.rows(take=level.subset(n, rng)) for level in levels]
    stacks = []
    for k, level in enumerate(levels):
        x, z, mask, noise = (
            np.concatenate([getattr(rows, name) for rows in by_level[k:]])
            for name in ("x", "z", "mask", "known_noise")
        )
        x = x * level.uses
        trend = Design(evaluate(level.bases.trend, x) * mask[:, None], level.trend.whitener)
        scaling = Design(evaluate(level.bases.scaling, x) * mask[:, None], level.scaling.whitener)
        stacks.append(Rows(x, z, mask, noise, trend, scaling))
    return stacks
