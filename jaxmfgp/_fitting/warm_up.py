"""Compile a fit's later programs on stand-in data, while its search of level 0 compiles.

Programs depend on shapes alone. One that is missed here is compiled when it is needed, as are those
of a coupled search and of approximations. Each function pauses after every program, so that the
thread that runs it can stop early.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.objectives import Subproblem
from jaxmfgp._fitting.description import AVERAGED, Description
from jaxmfgp._math.types import Moments, Values
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.below import Below, at_padded
from jaxmfgp._posterior.cokriging import Chain, LevelPosterior
from jaxmfgp._runtime import programs
from jaxmfgp._solvers.choice import for_small_problems


def of_searches(descriptions: Sequence[Description]) -> Iterator[None]:
    """Each upper level's objective."""
    for description in (d for d in descriptions[1:] if not d.is_only_sampled and _is_small(d)):
        task = description.estimator.task(_stand_in(description), np.random.default_rng(0))
        task.target(task.n_rows).prepare()
        yield


def of_chain(descriptions: Sequence[Description]) -> Iterator[None]:
    """The programs that sample and condition, and then that of the commonest prediction."""
    chains: list[Chain] = []  # each level's own
    for description in descriptions:
        if not _is_small(description):
            return
        level, problem = description.data, _stand_in(description)
        below, lower = Below(problem.below), list[LevelPosterior]()
        for k in level.parents:
            parent = programs.prepare(at_padded, chains[k], level.rows().x, None, False).result
            below, lower = Below.joined([below, parent._replace(moments=())]), [*lower, *chains[k]]
            yield
        problem = replace(problem, averaged=description.undecided & AVERAGED)
        space, count = problem.space(), description.n_draws
        if description.is_averaged:
            averaging.evidence_target(problem, space, description.sampler, count).prepare()
            yield
        draws: Values = {name: np.stack([value] * count) for name, value in space.guess.items()}
        solved = for_small_problems(level).precompile(level, description.covariance, draws, below)
        parents = [descriptions[k].data for k in level.parents]
        chains.append((*lower, description.posterior(solved, parents)))
        yield
    chunk = np.zeros((predictive.chunk_rows(chains[-1]), len(level.span)))
    programs.prepare(predictive.moments, chains[-1], chunk)


def _is_small(description: Description) -> bool:
    """Whether its solver is known, and works on all rows at once."""
    level = description.data
    is_exact = description.solver == for_small_problems(level) and level.gradients is None
    return is_exact and description.other_solver is None


def _stand_in(description: Description) -> Subproblem:
    n = len(description.data)
    below = (Moments(np.zeros(n), np.eye(n)),) * len(description.data.parents)
    return Subproblem(
        description.data, below=below, table=description.priors, covariance=description.covariance
    )
