"""The sampler's log-evidence, on which the preset's choices rest, against quadrature."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import kstest, multivariate_normal, norm

import jaxmfgp as mf
from jaxmfgp._covariance.space import spike_and_slab
from jaxmfgp._data.dataset import checked_dataset
from jaxmfgp._data.options import Settings
from jaxmfgp._data.presets import Sampler
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.averaging import RhoPosterior
from jaxmfgp._fitting.describing import describe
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
@pytest.mark.parametrize(("particles", "tolerance"), [(128, 0.8), (1024, 0.25)])
def test_the_log_evidence_is_the_integral_of_the_likelihood_over_the_priors(
    transform, particles, tolerance
):
    """128 particles is the shortest run there is, and the preset's margin is 1.5."""
    priors = mf.Priors(
        length_scale=0.5,
        length_scale_width=1.2,
        amplitude=1.0,
        amplitude_width=1.3,
        noise_sd=0.3,
        noise_sd_width=1.5,
    )
    levels = checked_dataset([(X, Z)], priors=priors, output_transform=transform).of_output(0)
    problem = describe(levels, Settings(preset=None))[0].problem(plugin=False)
    rngs = np.random.default_rng(0).spawn(12)
    jobs = [
        averaging.sample_posterior(problem, problem.space(), Sampler(), particles // 4, rng)
        for rng in rngs
    ]
    found = np.array([sample.log_evidence for sample in scheduler.run_all(jobs)])

    z, jacobian = (np.log(Z), -np.log(Z).sum()) if transform == "log" else (Z, 0.0)
    amplitude, noise = z.std() / Z.std(), 0.3 * (np.median(1 / Z) if transform == "log" else 1)
    errors = found - by_quadrature(z, (0.5, 1.2), (amplitude, 1.3), (noise, 1.5)) - jacobian
    assert np.sqrt(np.mean(errors**2)) < tolerance, errors


def test_rho_is_integrated_out_as_a_wider_covariance_would_have_it():
    """With rho ~ N(0, w²), the residuals have the covariance K + w² m m', for the mean below m."""
    rng, width = np.random.default_rng(0), 0.7
    matrix, below = np.exp(-abs(X[:, None] - X)), rng.normal(size=len(X))
    columns = np.c_[below, Z]
    gram = columns.T @ np.linalg.solve(matrix, columns)
    shifts = RhoPosterior.of(np.stack([gram] * 4000), np.full((4000, 1), width))

    wider = matrix + width**2 * np.outer(below, below)
    without_residuals = multivariate_normal(cov=matrix).logpdf(0 * Z)
    exact = multivariate_normal(cov=wider).logpdf(Z)
    assert without_residuals - shifts.cost[0] == pytest.approx(exact)
    gain = width**2 * np.linalg.solve(wider, below)
    posterior = norm(gain @ Z, width * np.sqrt(1 - gain @ below))
    assert kstest(shifts.draw(rng)[:, 0], posterior.cdf).pvalue > 0.01


def test_a_spike_and_slab_prior_has_both_parts_in_the_stated_shares():
    normals = norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    logs = spike_and_slab(1.0, 2.0, 0.35).coordinates(normals)[:, 0]
    assert np.isneginf(logs).mean() == pytest.approx(0.65, abs=1e-3)
    assert kstest(logs[np.isfinite(logs)], norm(1, 2).cdf).statistic < 0.005
