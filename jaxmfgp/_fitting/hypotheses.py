"""Average a level with few rows over rival accounts of it, each weighted by its evidence."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.structure.candidates import Candidate, Context, Scored
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Prior, Space
from jaxmfgp._runtime.scheduler import Job

# Prior log-odds against the plain account.
LOG_ODDS = {"nonlinear": -1.5, "noise-free": -1.0, "unrelated": -2.0}
# A short run weighs each account. Only one that needs more draws than this is run again.
_PILOT_DRAWS = 16


def by_evidence(context: Context, candidate: Candidate, *, complete: bool) -> Job[Scored]:
    """Unless `complete`, only the accounts of the link are weighed: enough to rank candidates."""
    problem, rng = context.problem(candidate), context.rng
    accounts = list(_accounts(problem, context.settings.preset == "auto", complete))
    samples, odds = [], []
    for log_odds, own, space in accounts:
        particles = 64 if np.count_nonzero(space.normal_prior()[1]) <= 8 else 128
        samples.append((yield from averaging.sample(own, space, _PILOT_DRAWS, rng, particles)))
        odds.append(log_odds + samples[-1].log_evidence)
    n_draws = context.settings.n_draws if complete else _PILOT_DRAWS
    shares = np.diff(np.round(n_draws * softmax(odds).cumsum()), prepend=0).astype(int)
    for i in np.flatnonzero(shares > _PILOT_DRAWS):
        samples[i] = yield from averaging.sample(*accounts[i][1:], shares[i], rng)
    draws: Values = {
        name: np.concatenate([s.draws[name][:n] for s, n in zip(samples, shares, strict=True)])
        for name in samples[0].draws
    }
    return Scored(candidate, float(logsumexp(odds)) + context.change_below(candidate), draws)


def _accounts(
    problem: Subproblem, is_auto: bool, complete: bool
) -> Iterator[tuple[float, Subproblem, Space]]:
    level = problem.level
    problems = [(0.0, problem)]
    if is_auto and problem.below is not None and level.requested.link is None:
        problems.append((LOG_ODDS["nonlinear"], replace(problem, free=problem.free | {"link"})))
    may_be_exact = level.noise is None and level.priors.noise_sd is None
    for log_odds, own in problems:
        space = own.space()
        yield log_odds, own, space
        if is_auto and complete and may_be_exact:
            yield log_odds + LOG_ODDS["noise-free"], own, _noise_free(own, space)
    has_own_say = level.priors.rho is not None or "link" in problem.free
    if is_auto and complete and problem.below is not None and not has_own_say:
        alone = problem.unrelated_space()
        yield LOG_ODDS["unrelated"], problem, alone
        if may_be_exact:
            log_odds = LOG_ODDS["unrelated"] + LOG_ODDS["noise-free"]
            yield log_odds, problem, _noise_free(replace(problem, below=None), alone)


def _noise_free(problem: Subproblem, space: Space) -> Space:
    """A solver's output: next to no noise, and so smooth that its amplitude may be far larger."""
    space = space.changed("noise_variance", prior=Prior((3e-3 * problem.residual_sd) ** 2, 4.0))
    if problem.level.priors.amplitude is None:
        space = space.changed("variance", prior=Prior((2.5 * problem.residual_sd) ** 2, 3.0))
    return space
