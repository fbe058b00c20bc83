"""The coupled estimator: all levels' parameters at once, started from the recursive estimate."""

from collections.abc import Sequence

import numpy as np

from jaxmfgp._covariance.glue import covariance_of
from jaxmfgp._data.functions import evaluate
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.rows import Design, Rows
from jaxmfgp._estimation.objectives import Coupled
from jaxmfgp._estimation.presets import PRESETS
from jaxmfgp._estimation.search import Optimum, Task, maximise
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._runtime.scheduler import Job


def fit_jointly(
    spaces: Sequence[Space],
    recursive: Sequence[Values],
    settings: Settings,
    rng: np.random.Generator,
) -> Job[Optimum]:
    levels = [space.level for space in spaces]
    objective = Coupled(tuple(covariance_of(level) for level in levels))
    task = Task(
        "coupled", objective, spaces, lambda n: _stacks(levels, n, rng), max(map(len, levels))
    )
    seeds = task.encode(recursive)[None]
    # The upper levels barely move level 0, but may prefer another of their own optima.
    starts = task.box.starts(-(-settings.n_starts // 2), rng)
    lowest = spaces[0].encode(recursive[0])
    starts[:, : len(lowest)] = lowest
    further = PRESETS[settings.preset].coupled_starts(task, settings.n_starts, rng)
    return (yield from maximise(task, np.vstack([further, starts]), seeds, settings.search))


def _stacks(levels: Sequence[LevelData], n: int, rng: np.random.Generator) -> list[Rows]:
    """For each level, its rows and all above, with its own bases at every one of them."""
    own = [level.rows(take=level.subset(n, rng)) for level in levels]
    stacks = []
    for k, level in enumerate(levels):
        x, z, mask, noise = (
            np.concatenate([getattr(rows, name) for rows in own[k:]])
            for name in ("x", "z", "mask", "known_noise")
        )
        x = x * level.uses
        trend = Design(evaluate(level.bases.trend, x) * mask[:, None], level.trend.whitener)
        scaling = Design(evaluate(level.bases.scaling, x) * mask[:, None], level.scaling.whitener)
        stacks.append(Rows(x, z, mask, noise, trend, scaling))
    return stacks
