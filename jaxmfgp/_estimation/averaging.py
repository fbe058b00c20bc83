"""Draw a level's parameters from their posterior, so that predictions average over them."""

from typing import Any

import numpy as np

from jaxmfgp._core.types import Values
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation import parameters
from jaxmfgp._estimation.objectives import Evidence
from jaxmfgp._estimation.space import Space
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._runtime.lanes import Target, lanes_for
from jaxmfgp._runtime.scheduler import Job, ask
from jaxmfgp._solvers import smc

_PARTICLES_PER_DRAW = 4


def has_few_rows(level: LevelData) -> bool:
    """Past this many rows the parameters are well determined, and sampling would dominate a fit."""
    return len(level) <= np.clip(16 * (len(level.span) + 1), 64, 128)


def evidence(problem: Subproblem, space: Space) -> Target:
    level, rows = problem.level, problem.level.rows(problem.below)
    return Target(
        Evidence(level.form.kernel),
        ([space.transforms], [rows]),
        size=len(space.box.step),
        rows=len(rows.z),
        lanes=4 * lanes_for(len(rows.z)),  # there is no gradient to hold, and always many points
        stage=f"averaging level {level.index}",
    )


def draw(problem: Subproblem, n_draws: int, rng: np.random.Generator) -> Job[Values]:
    """Parameters with a leading axis of draws. The trend is left to conditioning."""
    space = parameters.space(problem)
    target, (mean, deviation) = evidence(problem, space), space.normal_prior()
    free = np.flatnonzero(deviation)

    def evaluate(particles: np.ndarray) -> Job[Any]:
        points = np.tile(mean, (len(particles), 1))
        points[:, free] += deviation[free] * particles
        return (yield from ask(target, points))

    def log_likelihood(particles: np.ndarray) -> Job[np.ndarray]:
        values, _ = yield from evaluate(particles)
        return np.where(np.isfinite(values), values, -np.inf)

    count = max(_PARTICLES_PER_DRAW * n_draws, 128)
    particles = yield from smc.sample(log_likelihood, len(free), count, rng)
    return (yield from evaluate(particles[:n_draws]))[1]
