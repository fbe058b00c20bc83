"""Prepare a fit's later programs on stand-in data, while its search of level 0 compiles.

Programs depend on shapes alone. One that is missed here is compiled when it is needed, as are those
of a coupled search and of inducing points.
"""

from collections.abc import Generator, Iterator, Sequence

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation import estimators as recursive
from jaxmfgp._estimation.presets import PRESETS
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._math.types import Moments
from jaxmfgp._posterior.below import at_padded
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._runtime import programs
from jaxmfgp._solvers import exact as conditioning
from jaxmfgp._solvers import inducing as sparse


def of_searches(levels: Sequence[LevelData], settings: Settings) -> Iterator[None]:
    """Pause after each upper level's objective."""
    for level in levels[1:] if PRESETS[settings.preset].fit_upper is recursive.fit_upper else ():
        problem = Subproblem(level, below=_stand_in(level))
        task = recursive.direct_task(problem, problem.space(), np.random.default_rng(0))
        task.target(task.n_rows).prepare()
        yield


def of_chain(levels: Sequence[LevelData], settings: Settings) -> Generator[None, None, Chain]:
    """Pause after each program that samples or conditions, and return the chain's shapes."""
    chain: Chain = ()
    for level in () if sparse.is_used(levels[0], settings) else levels:
        below, terms = None, ()
        if chain:
            below = _stand_in(level)
            _, terms = programs.prepare(at_padded, chain, level.rows().x).result
            yield
        problem, count = Subproblem(level, below=below), 1
        space = problem.space()
        if settings.averaged and averaging.has_few_rows(level):
            count = settings.n_draws
            averaging.evidence_target(problem, space).prepare()
            yield
        draws = {name: np.stack([value] * count) for name, value in space.guess.items()}
        arguments = problem.covariance, level.bases, draws, level.rows(below), settings.averaged
        layer, _ = programs.prepare(conditioning.condition, *arguments).result
        chain = (*chain, layers.completed(layer, level, terms))
        yield
    return chain


def _stand_in(level: LevelData) -> Moments:
    return Moments(np.zeros(len(level)), np.eye(len(level)))
