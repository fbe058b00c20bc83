"""The coupled estimator: all levels' parameters at once, started from the recursive estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._core.types import Design, Params, Rows
from jaxmfgp._data.level_data import LevelData, evaluate
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.objectives import Coupled
from jaxmfgp._estimation.search import Optimum, Task, maximise
from jaxmfgp._estimation.space import Space
from jaxmfgp._runtime.scheduler import Job


def fit_jointly(
    spaces: Sequence[Space],
    recursive: Sequence[Params],
    settings: Settings,
    rng: np.random.Generator,
) -> Job[Optimum]:
    levels = [space.level for space in spaces]
    objective = Coupled(tuple(level.form.kernel for level in levels), settings.paper)
    task = Task(
        "coupled", objective, spaces, lambda n: _stacks(levels, n, rng), max(map(len, levels))
    )
    seeds = task.encode(recursive)[None]
    # The upper levels barely move level 0, but may prefer another of their own optima.
    plausible = [replace(space, plausible_starts=True) for space in spaces]
    starts = replace(task, spaces=plausible).box.starts(-(-settings.n_starts // 2), rng)
    lowest = spaces[0].encode(recursive[0])
    starts[:, : len(lowest)] = lowest
    if settings.paper:
        first_guess = task.encode([space.first_guess() for space in spaces])
        starts = np.vstack([first_guess, task.box.starts(settings.n_starts - 1, rng), starts])
    return (yield from maximise(task, starts, seeds, race=settings.search == "race"))


def _stacks(levels: Sequence[LevelData], n: int, rng: np.random.Generator) -> list[Rows]:
    """For each level, its rows and all above, with its own bases at every one of them."""
    own = [level.rows(take=level.subset(n, rng)) for level in levels]
    stacks = []
    for k, level in enumerate(levels):
        x, z, mask, noise = (np.concatenate([rows[i] for rows in own[k:]]) for i in range(4))
        trend = Design(evaluate(level.form.trend, x) * mask[:, None], level.trend.whitener)
        scaling = Design(evaluate(level.form.scaling, x) * mask[:, None], level.scaling.whitener)
        stacks.append(Rows(x, z, mask, noise, trend, scaling))
    return stacks
