import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxmfgp as mf
from jaxmfgp._data.options import KERNEL_NAMES
from tests.support import chain_of

SCALES = np.array([0.4, 0.6])
[_, (X, Z)], _ = chain_of(2)
ROOT = np.random.default_rng(1).normal(size=(len(Z), len(Z))) / 10
LATENT = mf.Moments(np.sin(5 * X[:, 0]), ROOT @ ROOT.T)


@pytest.mark.parametrize("kernel", KERNEL_NAMES)
@pytest.mark.parametrize("latent", [None, LATENT], ids=["section 2", "appendix B"])
def test_autodiff_equals_the_papers_formulas(kernel, latent):
    check = mf.analytic.check_gradients(
        SCALES, 0.1, X, Z, latent=latent, kernel=kernel, trend="linear", scaling="linear"
    )
    assert_allclose(check.autodiff, check.analytic, rtol=1e-8)
    assert_allclose(check.autodiff, check.finite_difference, rtol=1e-4)
    assert check.passed and str(check).endswith("passed")


def test_the_check_catches_a_wrong_derivative_in_a_users_kernel():
    def wrong(a, b, scales):
        return mf.kernels.gaussian(a, b, 1.1 * scales - 0.1 * jax.lax.stop_gradient(scales))

    def right(a, b, scales):
        return 1 / (1 + mf.kernels.squared_distance(a, b, scales))

    check = mf.analytic.check_gradients(SCALES, 0.1, X, Z, kernel=wrong)
    assert not check.passed and check.analytic is None and "FAILED" in str(check)
    assert mf.analytic.check_gradients(SCALES, 0.1, X, Z, kernel=right).passed


def test_the_check_catches_a_wrong_formula(monkeypatch):
    formula = mf.analytic.likelihood_gradient
    monkeypatch.setattr(
        mf.analytic, "likelihood_gradient", lambda *a, **k: 1.001 * formula(*a, **k)
    )
    check = mf.analytic.check_gradients(SCALES, 0.1, X, Z, trend="linear")
    assert check.analytic_error == pytest.approx(1e-3, rel=0.01) and not check.passed


@pytest.mark.usefixtures("x64")
def test_q_touches_the_likelihood_and_the_m_step_maximises_it():
    options = {"trend": mf.bases.linear, "scaling": mf.bases.linear}
    params = jax.tree.map(jnp.asarray, chain_of(2)[1][1])
    latent = mf.em.e_step(params, X, Z, LATENT, **options)
    of_q = jax.grad(mf.em.q_function)(params, X, Z, latent, **options)
    of_likelihood = jax.grad(mf.likelihoods.recursive)(params, X, Z, LATENT, **options)
    for left, right in zip(of_q, of_likelihood, strict=True):  # Fisher's identity
        assert_allclose(left, right, rtol=1e-7)

    value, best = mf.em.m_step(SCALES, 0.1, X, Z, latent, **options)
    q, slope = jax.value_and_grad(mf.em.q_function)(best, X, Z, latent, **options)
    assert_allclose(value, q, rtol=1e-10)
    along_ray = slope.variance + 0.1 * slope.noise_variance
    assert_allclose([*slope.trend_coefs, *slope.scaling_coefs, along_ray], 0, atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_q_on_a_thousand_rows_equals_dense_algebra():
    """At this size, XLA never finishes compiling some ways of mirroring the inverse."""
    x = np.random.default_rng(0).random((1000, 2))
    z, latent = x.sum(1), mf.Moments(x[:, 0], 0.01 * np.exp(-cdist(x, x)))
    params = mf.Params(np.ones(2), 1.0, 0.1, np.array([0.5]), np.array([2.0]))
    covariance = np.exp(-cdist(x, x, "sqeuclidean") / 2) + 0.1 * np.eye(1000)
    residual, (_, log_det) = z - 2 * latent.mean - 0.5, np.linalg.slogdet(2 * np.pi * covariance)
    second_moment = np.outer(residual, residual) + 4 * latent.covariance
    expected = -(log_det + np.trace(np.linalg.solve(covariance, second_moment))) / 2
    assert mf.em.q_function(params, x, z, latent) == pytest.approx(expected, rel=1e-7)
