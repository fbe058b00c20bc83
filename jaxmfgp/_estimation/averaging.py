"""Draw a level's parameters from their posterior, so that predictions average over them.

Rho may be integrated out of the sampler's likelihood in closed form, and drawn afterwards. It is
tightly coupled to the amplitudes. Under wide priors those range over decades, and particles would
seldom find rho's best value. Nor would they find the best combination of several sources.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxmfgp._covariance.context import PriorContext, widths_of_slopes
from jaxmfgp._covariance.space import Prior, Space
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.presets import Sampler
from jaxmfgp._estimation import smc
from jaxmfgp._estimation.objectives import Evidence, Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._runtime.lanes import Target, lanes_for
from jaxmfgp._runtime.scheduler import Job, ask

_PARTICLES_PER_DRAW = 4
_FEWEST_PARTICLES = 128

# A source's share is log-normal about the one that the first regression gives it, with this sd of
# the logarithm. Among equally good sources, one may then count for nearly all, or all be averaged.
_SHARE_WIDTH = 2.0


def has_few_rows(level: LevelData) -> bool:
    """Whether the level's parameters are in enough doubt to be averaged over.

    Past this many rows they are well determined, and sampling would take most of a fit's time.
    """
    width = len(level.span) + sum(level.categories.values())
    return level.size <= np.clip(16 * (width + 1), 64, 128)


def evidence_target(problem: Subproblem, space: Space, sampler: Sampler, n_draws: int) -> Target:
    """A sampler has many points at a time, but an incremental one mostly moves only its draws."""
    level, rows = problem.level, problem.level.rows(problem.below)
    lanes = 4 * lanes_for(len(rows.z))  # there is no gradient to hold
    return Target(
        Evidence(problem.covariance),
        ([space.transforms], [rows], None),
        size=len(space.box.step),
        rows=len(rows.z),
        lanes=min(lanes, n_draws) if sampler.is_incremental else lanes,
        stage=f"averaging level {level.index}",
    )


class Sample(NamedTuple):
    draws: Values  # with a leading axis; the trend is left to conditioning
    log_likelihoods: np.ndarray  # of each draw
    log_evidence: float  # in the user's units, up to a constant that depends only on the bases
    particles: np.ndarray  # the draws, as the sampler's standard normal variables


def sample_posterior(
    problem: Subproblem,
    space: Space,
    sampler: Sampler,
    n_draws: int,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
) -> Job[Sample]:
    """Sample the parameters of `space` under their priors.

    Above several sources, rho is integrated out under any sampler. `start` holds the particles
    of nearly the same rows. They only need to move a little, but then the evidence is unknown, so
    an incremental sampler gives the draws' mean log-density in its place.
    """
    level, declared = problem.level, space["scaling_coefs"].prior
    rho = RhoPrior(problem, declared if sampler.integrates_rho or level.parents[1:] else None)
    if rho.declared is not None:
        space = space.changed("scaling_coefs", prior=rho.declared._replace(width=0.0))
    target, prior = evidence_target(problem, space, sampler, n_draws), space.sampled_prior()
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
    size, moves = prior.size + rho.size, sampler.most_moves
    if start is not None and start.shape == (n_draws, size):
        particles, log_evidence = (yield from smc.moved(log_likelihood, start, rng)), np.nan
    else:
        particles, log_evidence = yield from smc.sample(log_likelihood, size, count, moves, rng)
    values, shifts, draws = yield from evaluate(particles[:n_draws])
    if shifts.widths.any():
        whitener = np.kron(np.eye(len(level.parents)), level.scaling.whitener)
        draws["scaling_coefs"] = draws["scaling_coefs"] + shifts.draw(rng) @ whitener.T
    if sampler.is_incremental:  # less the posterior's entropy, which is much the same for all
        log_evidence = np.mean(values - (particles[:n_draws] ** 2).sum(1) / 2)
    # The trend's flat prior must be as wide in any units: about the outputs' spread.
    log_evidence += level.log_jacobian - len(level.trend.whitener) * np.log(level.spread)
    return Sample(draws, values, log_evidence, particles[:n_draws])


class RhoPrior(NamedTuple):
    """Rho's normal prior. Above unordered sources, it follows shares that each particle samples.

    Attributes:
        declared: the parameter's own prior; None if rho is not integrated out.
    """

    context: PriorContext
    declared: Prior | None

    @property
    def size(self) -> int:
        """How many further normal variables a particle needs: one for each source's share."""
        level = self.context.level
        is_given = level.priors.rho is not None or level.priors.rho_width is not None
        return len(level.parents) if self.declared and level.parents[1:] and not is_given else 0

    def at(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's centre, as an offset from the declared median, and its widths.

        The offsets are in coordinates, and the widths in the units of the white coefficients.
        """
        context, regression = self.context, self.context.regression
        units = np.repeat(context.rho_units, len(context.white_ones))
        if not self.size:
            zeros = np.zeros((len(normals), len(units)))
            return zeros, zeros + units * (self.declared.width if self.declared else 0.0)
        shares = softmax(np.log(regression.shares) + _SHARE_WIDTH * normals, axis=1)
        offsets = np.kron(regression.alone * shares - regression.slopes, context.white_ones)
        is_used = context.level.scaling.whitener.any(axis=0)
        return offsets, units * np.kron(widths_of_slopes(shares), is_used)


class RhoPosterior(NamedTuple):
    """For each particle, the normal posterior of rho's distance from its centre, in prior widths.

    Only the mean of the outputs moves with rho here. The covariance that they inherit from below
    stays that of the centre, which keeps the integral in closed form.
    """

    widths: Float[np.ndarray, "particles q"]
    mean: Float[np.ndarray, "particles q"]
    precision: Float[np.ndarray, "particles q q"]
    cost: np.ndarray  # what the residuals and the integral take from the log-likelihood

    @classmethod
    def of(cls, gram: np.ndarray, widths: np.ndarray) -> "RhoPosterior":
        """`gram` is that of `Evidence`. Widths of 0 leave rho at its centre."""
        with np.errstate(invalid="ignore"):  # a covariance that fails to factorise gives NaN
            scaled = gram[:, :-1, :-1] * widths[:, None] * widths[..., None]
            precision, pull = np.eye(widths.shape[1]) + scaled, gram[:, :-1, -1] * widths
            mean = np.linalg.solve(precision, pull[..., None])[..., 0]
            quadratic = gram[:, -1, -1] - (pull * mean).sum(1)
            return cls(widths, mean, precision, (quadratic + np.log(np.linalg.det(precision))) / 2)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Each particle's shift of rho's white coefficients."""
        root, normals = np.linalg.cholesky(self.precision), rng.normal(size=self.mean.shape)
        scatter = np.linalg.solve(root.swapaxes(1, 2), normals[..., None])[..., 0]
        return self.widths * (self.mean + scatter)


def is_pure_noise(level: LevelData, log_likelihood: float) -> bool:
    """Whether the fit beats white noise about the trend by no more than chance would.

    Maximum likelihood takes some of any noise for signal. A level above would inherit that, and
    predict worse than it would alone.
    """
    if level.gradients is not None:  # its likelihood is of those too
        return False
    counts, within = level.replicates or (np.ones(len(level)), np.zeros(1))
    n = float(counts.sum())
    scatter, variance = (
        float(counts @ residuals**2 + within.sum()) / n
        for residuals in (level.detrended(level.z), level.z - counts @ level.z / n)
    )
    if n < 15 or scatter < 0.9 * variance or scatter <= (1e-9 * level.spread) ** 2:
        return False
    white = level.log_jacobian - n / 2 * (np.log(2 * np.pi * scatter) + 1)
    return bool(abs(log_likelihood - white) < min(4 + 1.5 * len(level.span), n / 6))


def shows_no_link(problem: Subproblem) -> bool:
    """Whether a regression on the level below finds no relation either.

    What looks like noise may be fine detail, which this level would repeat at shared inputs.
    """
    level, lower = problem.level, problem.lower
    alone = replace(problem, below=()).regression.residual_sd
    freedom = max(len(level) - len(level.trend.whitener) - 1, 1)
    t_squared = (freedom + 1) * (alone / problem.regression.residual_sd) ** 2 - freedom
    return not (t_squared > 3**2 and any(map(level.shares_inputs, lower)))
