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
_FEWEST_PARTICLES = 128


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
    log_likelihoods: np.ndarray  # of each draw
    log_evidence: float  # in the user's units, up to a constant that depends only on the bases


def sample(
    problem: Subproblem, space: Space, n_draws: int, rng: np.random.Generator
) -> Job[Sample]:
    """Sample the parameters of `space` under their priors.

    Under wide priors, rho is integrated out and only drawn afterwards. It is tightly coupled to the
    amplitudes, which then range over decades, and particles would seldom find its best value.
    """
    level, rho_prior = problem.level, space["scaling_coefs"].prior
    rho_widths = np.zeros(0)
    if problem.below is not None:
        rho_widths = np.zeros(len(level.scaling.whitener))
        if problem.has_wide_priors and rho_prior is not None:
            rho_widths += np.asarray(rho_prior.width) * problem.rho_unit
            space = space.changed("scaling_coefs", prior=rho_prior._replace(width=0.0))
    target, prior = evidence_target(problem, space), space.sampled_prior()

    def evaluate(particles: np.ndarray) -> Job[Any]:
        values, gram, params = yield from ask(target, prior.coordinates(particles))
        shifts = _RhoShifts.of(gram, rho_widths)
        values = values - shifts.cost
        return np.where(np.isfinite(values), values, -np.inf), shifts, params

    def log_likelihood(particles: np.ndarray) -> Job[np.ndarray]:
        return (yield from evaluate(particles))[0]

    count = max(_PARTICLES_PER_DRAW * n_draws, _FEWEST_PARTICLES)
    moves = 12 if problem.has_wide_priors else 8  # wide priors leave the particles further to go
    particles, log_evidence = yield from smc.sample(log_likelihood, prior.size, count, moves, rng)
    values, shifts, draws = yield from evaluate(particles[:n_draws])
    if rho_widths.any():
        moved = (rho_widths * shifts.draw(rng)) @ level.scaling.whitener.T
        draws["scaling_coefs"] = draws["scaling_coefs"] + moved
    # The trend's flat prior must be as wide in any units: about the outputs' spread.
    log_evidence += level.log_jacobian - len(level.trend.whitener) * np.log(level.spread)
    return Sample(draws, values, log_evidence)


class _RhoShifts(NamedTuple):
    """For each particle, the normal posterior of rho's distance from its median, in prior widths.

    Only the mean of the outputs moves with rho here. The covariance that they inherit from the
    level below stays that of the median, which keeps the integral in closed form.
    """

    mean: np.ndarray  # (particles, q)
    precision: np.ndarray  # (particles, q, q)
    cost: np.ndarray  # what the residuals and the integral take from the log-likelihood

    @classmethod
    def of(cls, gram: np.ndarray, widths: np.ndarray) -> "_RhoShifts":
        """`gram` is that of `Evidence`. Widths of 0 leave rho at its median."""
        with np.errstate(invalid="ignore"):  # a covariance that fails to factorise gives NaN
            precision = np.eye(len(widths)) + gram[:, :-1, :-1] * np.outer(widths, widths)
            pull = gram[:, :-1, -1] * widths
            mean = np.linalg.solve(precision, pull[..., None])[..., 0]
            quadratic = gram[:, -1, -1] - (pull * mean).sum(1)
            return cls(mean, precision, (quadratic + np.log(np.linalg.det(precision))) / 2)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        root, normals = np.linalg.cholesky(self.precision), rng.normal(size=self.mean.shape)
        return self.mean + np.linalg.solve(root.swapaxes(1, 2), normals[..., None])[..., 0]
