"""Compile a fit's later programs on stand-in data, while its search of level 0 compiles.

Programs depend on shapes alone. One that is missed here is compiled when it is needed, as are those
of a coupled search and of approximations. Each function pauses after every program, so that the
thread that runs it can stop early.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._fitting.description import AVERAGED, Description
from jaxmfgp._fitting.fitted_level import completed
from jaxmfgp._math.types import Moments, Values
from jaxmfgp._posterior.below import Below, at_padded
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._runtime import programs


def of_searches(descriptions: Sequence[Description]) -> Iterator[None]:
    """Each upper level's objective."""
    for description in (d for d in descriptions[1:] if not d.is_only_sampled and _is_small(d)):
        task = description.inference.estimator.task(
            _stand_in(description), np.random.default_rng(0)
        )
        task.target(task.n_rows).prepare()
        yield


def of_chain(descriptions: Sequence[Description]) -> Generator[None, None, Chain]:
    """The programs that sample and condition. Returns the chain's shapes, if they are known."""
    chains: list[Chain] = []  # each level's own
    for description in descriptions:
        if not _is_small(description):
            return ()
        level, problem = description.data, _stand_in(description)
        below, lower = Below(problem.below), list[LevelPosterior]()
        for k in description.parents:
            parent = programs.prepare(at_padded, chains[k], level.rows().x, None, False).result
            below, lower = Below.joined([below, parent._replace(moments=())]), [*lower, *chains[k]]
            yield
        problem = replace(problem, averaged=description.undecided & AVERAGED)
        space, count = problem.space(), description.inference.n_draws
        if description.is_averaged:
            averaging.evidence_target(problem, space).prepare()
            yield
        draws: Values = {name: np.stack([value] * count) for name, value in space.guess.items()}
        posterior = description.solver.precompile(level, description.covariance, draws, below)
        parents = [descriptions[k].data for k in description.parents]
        chains.append((*lower, completed(posterior, description, below, parents)))
        yield
    return chains[-1]


def _is_small(description: Description) -> bool:
    """Whether its solver is known, and works on all rows at once."""
    return description.solver.searches_all_rows and description.rival_solver is None


def _stand_in(description: Description) -> Subproblem:
    n = len(description.data)
    below = (Moments(np.zeros(n), np.eye(n)),) * len(description.parents)
    return Subproblem(description.data, below=below, covariance=description.covariance)
