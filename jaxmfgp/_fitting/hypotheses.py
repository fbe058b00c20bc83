"""Draw the parameters of a level with few rows, under each hypothesis as its evidence deserves.

Under the automatic preset the hypotheses are a linear or a nonlinear link, a level unrelated to the
one below, and each of those without noise. Any other level has a single hypothesis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxmfgp._covariance import categorical
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.averaging import Sample
from jaxmfgp._estimation.subproblem import Subproblem
from jaxmfgp._fitting import pure_noise
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._math.types import Values
from jaxmfgp._parameters.space import Prior, Space
from jaxmfgp._runtime.scheduler import Job

# Each departure's prior log-odds against a linear link with noise.
LOG_ODDS = {"nonlinear": -1.5, "noise-free": -1.0, "unrelated": -2.0}
# A short run weighs each hypothesis. Only one that needs more draws than this is run again.
_PILOT_DRAWS = 16


class Hypothesis(NamedTuple):
    log_odds: float
    problem: Subproblem
    space: Space  # holds its priors


def draws(candidate: Candidate, point: Values, rng: np.random.Generator) -> Job[Values]:
    """The draws that predictions average over; `point` is the level's point estimate."""
    description = candidate.description
    if not description.parents:  # few draws cannot also explore warps or a varying noise
        chosen = description.free - categorical.parameter_names(description.data)
        candidate = candidate.holding({name: point[name] for name in chosen})
    rivals, n_draws = [*_hypotheses(candidate)], description.inference.n_draws
    if len(rivals) == 1:
        return (yield from averaging.sample(rivals[0].problem, rivals[0].space, n_draws, rng)).draws
    return (yield from _mixture(rivals, n_draws, rng)).draws


def pilot(candidate: Candidate, rng: np.random.Generator) -> Job[Sample]:
    """A few draws and the evidence, over the kinds of link alone: enough to rank candidates."""
    return _mixture([*_links(candidate)], _PILOT_DRAWS, rng)


def _mixture(rivals: Sequence[Hypothesis], n_draws: int, rng: np.random.Generator) -> Job[Sample]:
    samples, odds = [], []
    for log_odds, problem, space in rivals:
        particles = 64 if np.count_nonzero(space.normal_prior()[1]) <= 8 else 128
        samples.append((yield from averaging.sample(problem, space, _PILOT_DRAWS, rng, particles)))
        odds.append(log_odds + samples[-1].log_evidence)
    shares = np.diff(np.round(n_draws * softmax(odds).cumsum()), prepend=0).astype(int)
    for i in np.flatnonzero(shares > _PILOT_DRAWS).tolist():
        samples[i] = yield from averaging.sample(rivals[i].problem, rivals[i].space, shares[i], rng)
    mixed: Values = {
        name: np.concatenate([s.draws[name][:n] for s, n in zip(samples, shares, strict=True)])
        for name in samples[0].draws
    }
    return Sample(mixed, float(logsumexp(odds)))


def _links(candidate: Candidate) -> Iterator[Hypothesis]:
    problem = candidate.problem(plugin=False)
    yield Hypothesis(0.0, problem, problem.space())
    if "link" in candidate.description.undecided:
        nonlinear = replace(problem, free=problem.free | {"link"})
        yield Hypothesis(LOG_ODDS["nonlinear"], nonlinear, nonlinear.space())


def _hypotheses(candidate: Candidate) -> Iterator[Hypothesis]:
    (description, parent), links = candidate, [*_links(candidate)]
    level, problem = description.data, links[0].problem
    may_be_unrelated = level.priors.rho is None and "link" not in description.free
    if not description.inference.weighs_hypotheses:
        is_unrelated = (
            parent is not None
            and may_be_unrelated
            and pure_noise.is_pure_noise(parent.data, parent.log_likelihood)
            and pure_noise.shows_no_link(problem)
        )
        yield Hypothesis(0.0, problem, problem.unrelated_space()) if is_unrelated else links[0]
        return
    may_be_noise_free = level.noise is None and level.priors.noise_sd is None
    for link in links:
        yield link
        if may_be_noise_free:
            yield _noise_free(link, link.problem.residual_sd)
    if parent is not None and may_be_unrelated:
        unrelated = Hypothesis(LOG_ODDS["unrelated"], problem, problem.unrelated_space())
        yield unrelated
        if may_be_noise_free:
            yield _noise_free(unrelated, replace(problem, below=None).residual_sd)


def _noise_free(noisy: Hypothesis, residual_sd: float) -> Hypothesis:
    """A simulator's output: next to no noise, and so smooth that its amplitude may be larger."""
    space = noisy.space.changed("noise_variance", prior=Prior((3e-3 * residual_sd) ** 2, 4.0))
    if noisy.problem.level.priors.amplitude is None:
        space = space.changed("variance", prior=Prior((2.5 * residual_sd) ** 2, 3.0))
    return Hypothesis(noisy.log_odds + LOG_ODDS["noise-free"], noisy.problem, space)
