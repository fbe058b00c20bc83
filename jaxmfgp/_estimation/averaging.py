"""Draw a level's parameters from their posterior, so that predictions average over them."""

from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._algorithms import smc
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._estimation.objectives import Evidence
from jaxmfgp._estimation.rho import RhoPosterior, RhoPrior
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Space
from jaxmfgp._runtime.lanes import Target, lanes_for
from jaxmfgp._runtime.scheduler import Job, ask

_PARTICLES_PER_DRAW = 4
_FEWEST_PARTICLES = 128


def has_few_rows(level: LevelData) -> bool:
    """Whether the level's parameters are in enough doubt to be averaged over.

    Past this many rows they are well determined, and sampling would take most of a fit's time.
    """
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
    log_likelihoods: np.ndarray  # of each draw
    log_evidence: float  # in the user's units, up to a constant that depends only on the bases


def sample(
    problem: Subproblem, space: Space, n_draws: int, rng: np.random.Generator
) -> Job[Sample]:
    """Sample the parameters of `space` under their priors.

    Under wide priors, or above several sources, rho is integrated out; `rho.py` gives the reason.
    """
    level, declared = problem.level, space["scaling_coefs"].prior
    rho = RhoPrior(problem, declared if problem.has_wide_priors or level.parents[1:] else None)
    if rho.declared is not None:
        space = space.changed("scaling_coefs", prior=rho.declared._replace(width=0.0))
    target, prior = evidence_target(problem, space), space.sampled_prior()
    of_rho = space.positions("scaling_coefs")

    def evaluate(particles: np.ndarray) -> Job[Any]:
        points = prior.coordinates(particles[:, : prior.size])
        offsets, widths = rho.at(particles[:, prior.size :])
        points[:, of_rho] += offsets
        values, gram, params = yield from ask(target, points)
        shifts = RhoPosterior.of(gram, widths)
        values = values - shifts.cost
        return np.where(np.isfinite(values), values, -np.inf), shifts, params

    def log_likelihood(particles: np.ndarray) -> Job[np.ndarray]:
        return (yield from evaluate(particles))[0]

    count = max(_PARTICLES_PER_DRAW * n_draws, _FEWEST_PARTICLES)
    moves = 12 if problem.has_wide_priors else 8  # wide priors leave the particles further to go
    size = prior.size + rho.size
    particles, log_evidence = yield from smc.sample(log_likelihood, size, count, moves, rng)
    values, shifts, draws = yield from evaluate(particles[:n_draws])
    if shifts.widths.any():
        whitener = np.kron(np.eye(len(level.parents)), level.scaling.whitener)
        draws["scaling_coefs"] = draws["scaling_coefs"] + shifts.draw(rng) @ whitener.T
    # The trend's flat prior must be as wide in any units: about the outputs' spread.
    log_evidence += level.log_jacobian - len(level.trend.whitener) * np.log(level.spread)
    return Sample(draws, values, log_evidence)
