"""The sampler's log-evidence, on which the preset's choices rest, against quadrature."""

import numpy as np
import pytest
from scipy.special import logsumexp

import jaxmfgp as mf
from jaxmfgp._data.dataset import checked_dataset
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation import averaging
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.description import describe
from jaxmfgp._runtime import scheduler

X = np.random.default_rng(0).random(14)
Z = np.exp(np.sin(5 * X) + np.random.default_rng(1).normal(0, 0.1, 14))


def by_quadrature(z, length_scale, amplitude, noise_sd):
    """The trapezoidal rule over three log-normal priors, with a flat one on the constant trend.

    Each argument is a median and a width. The flat prior has the density 1 / (sqrt(2 pi) z.std()).
    """
    nodes = np.linspace(-6, 6, 61)
    log_weights = -(nodes**2) / 2 - logsumexp(-(nodes**2) / 2)
    scales, amplitudes, noises = (
        m * np.exp(w * nodes) for m, w in (length_scale, amplitude, noise_sd)
    )
    values = []
    for scale in scales:
        spectrum, vectors = np.linalg.eigh(np.exp(-(((X[:, None] - X) / scale) ** 2) / 2))
        variances = amplitudes[:, None, None] ** 2 * spectrum.clip(0) + noises[:, None] ** 2
        ones, outputs = vectors.sum(0), z @ vectors
        a, b, c = (
            (u * v / variances).sum(2) for u, v in [(ones, ones), (ones, outputs), (outputs,) * 2]
        )
        log_det = np.log(2 * np.pi * variances).sum(2) + np.log(a * z.var())
        values.append(-(log_det + c - b**2 / a) / 2)
    return logsumexp(values + log_weights[:, None, None] + log_weights[:, None] + log_weights)


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.parametrize(("particles", "tolerance"), [(64, 1.2), (1024, 0.25)])
def test_the_log_evidence_is_the_integral_of_the_likelihood_over_the_priors(
    transform, particles, tolerance
):
    """64 particles is the shortest run that the preset makes, and its margin is 1.5."""
    priors = mf.Priors(
        length_scale=0.5,
        length_scale_width=1.2,
        amplitude=1.0,
        amplitude_width=1.3,
        noise_sd=0.3,
        noise_sd_width=1.5,
    )
    levels, _ = checked_dataset([(X, Z)], priors=priors, output_transform=transform).of_output(0)
    problem = Candidate(*describe(levels, Settings()), None).problem(plugin=False)
    rngs = np.random.default_rng(0).spawn(12)
    jobs = [averaging.sample(problem, problem.space(), 16, rng, particles) for rng in rngs]
    found = np.array([sample.log_evidence for sample in scheduler.run_all(jobs)])

    z, jacobian = (np.log(Z), -np.log(Z).sum()) if transform == "log" else (Z, 0.0)
    errors = found - by_quadrature(z, (0.5, 1.2), (1.0, 1.3), (0.3, 1.5)) - jacobian
    assert np.sqrt(np.mean(errors**2)) < tolerance, errors
