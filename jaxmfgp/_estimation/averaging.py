"""Draw a level's parameters from their posterior, so that predictions average over them."""

from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._algorithms import smc
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.objectives import Evidence
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._runtime.lanes import Target, lanes_for
from jaxmfgp._runtime.scheduler import Job, ask

_PARTICLES_PER_DRAW = 4


def has_few_rows(level: LevelData) -> bool:
    """Past this many rows the parameters are well determined, and sampling would dominate a fit."""
    width = len(level.span) + sum(level.categories.values())
    return level.size <= np.clip(16 * (width + 1), 64, 128)


def evidence_target(problem: Subproblem, space: Space) -> Target:
    level, rows = problem.level, problem.level.rows(problem.below)
    return Target(
        Evidence(problem.covariance),
        ([space.transforms], [rows], None),
        size=len(space.box.step),
        rows=len(rows.z),
        lanes=4 * lanes_for(len(rows.z)),  # there is no gradient to hold, and always many points
        stage=f"averaging level {level.index}",
    )


class Sample(NamedTuple):
    draws: Values  # with a leading axis; the trend is left to conditioning
    log_evidence: float  # in the user's units, up to a constant that depends only on the bases


def sample(
    problem: Subproblem,
    space: Space,
    n_draws: int,
    rng: np.random.Generator,
    fewest_particles: int = 128,
) -> Job[Sample]:
    level = problem.level
    target, (mean, deviation) = evidence_target(problem, space), space.normal_prior()
    free = np.flatnonzero(deviation)

    def evaluate(particles: np.ndarray) -> Job[Any]:
        points = np.tile(mean, (len(particles), 1))
        points[:, free] += deviation[free] * particles
        return (yield from ask(target, points))

    def log_likelihood(particles: np.ndarray) -> Job[np.ndarray]:
        values, _ = yield from evaluate(particles)
        return np.where(np.isfinite(values), values, -np.inf)

    count = max(_PARTICLES_PER_DRAW * n_draws, fewest_particles)
    particles, log_evidence = yield from smc.sample(log_likelihood, len(free), count, rng)
    # The trend's flat prior must be as wide in any units: about the outputs' spread.
    log_evidence += level.log_jacobian - len(level.trend.whitener) * np.log(level.spread)
    return Sample((yield from evaluate(particles[:n_draws]))[1], log_evidence)
