import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxmfgp as mf
from tests.support import POINTS, plane_levels


def test_covariance_and_the_posterior_pytree_agree_with_predict(plane_model):
    p = plane_model.predict(POINTS, covariance=True, gradients=True)
    assert np.linalg.eigvalsh(p.covariance).min() > 0
    with jax.enable_x64(True):
        posterior = plane_model.posterior
        assert_allclose(jax.jit(lambda q, x: q.mean(x))(posterior, POINTS), p.mean, atol=1e-9)
        assert_allclose(jax.vmap(posterior.variance)(POINTS), p.variance, rtol=1e-7)
        assert_allclose(posterior.covariance(POINTS, POINTS), p.covariance, atol=1e-9)
        assert_allclose(jax.grad(posterior.mean)(POINTS[0]), p.mean_gradient[0], rtol=1e-7)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        posterior.mean(POINTS)


def test_derivatives_equal_finite_differences(plane_model):
    p = plane_model.predict(POINTS, gradients=True)
    for i, step in enumerate(1e-4 * np.eye(2)):
        up, down = plane_model.predict(POINTS + step), plane_model.predict(POINTS - step)
        assert_allclose(p.mean_gradient[:, i], (up.mean - down.mean) / 2e-4, atol=1e-5)
        assert_allclose(p.variance_gradient[:, i], (up.variance - down.variance) / 2e-4, atol=1e-6)


@pytest.mark.parametrize("kernel", ["matern52", "matern12"])
def test_matern_gradients_at_training_points(kernel):
    x, z = plane_levels()[1]
    model = mf.Model.from_params([(x, z)], [mf.Params([0.5, 0.5], 1.0, 0.01, [0.0])], kernel=kernel)
    step = np.array([1e-6, 0])
    central = (model.predict(x + step).mean - model.predict(x - step).mean) / 2e-6
    assert_allclose(model.predict(x, gradients=True).mean_gradient[:, 0], central, atol=1e-4)


def test_samples_have_the_predicted_moments_even_at_repeated_points(plane_model):
    x = POINTS[[0, 1, 2, 0]]
    p, samples = plane_model.predict(x, covariance=True), plane_model.sample(x, 40_000)
    assert_array_equal(samples[:, 0], samples[:, 3])
    assert_allclose(samples.mean(0), p.mean, atol=0.03 * p.sd.max())
    assert_allclose(np.cov(samples.T), p.covariance, atol=0.03 * p.variance.max())
    noisy = plane_model.sample(x, 40_000, noisy=True)
    assert_allclose(np.var(noisy[:, 0] - noisy[:, 3]), 2 * p.noise_variance, rtol=0.05)


def test_intervals(plane_model):
    p = plane_model.predict(POINTS)
    assert_allclose(p.interval(0.9), norm.interval(0.9, p.mean, p.sd))
    total = np.sqrt(p.variance + p.noise_variance)
    assert_allclose(p.interval(noisy=True), norm.interval(0.95, p.mean, total))
    with pytest.raises(ValueError, match="between 0 and 1"):
        p.interval(95)


def test_chunks_do_not_change_the_answer(plane_model):
    many, few = plane_model.predict(np.tile(POINTS, (300, 1))), plane_model.predict(POINTS)
    assert_allclose(many.mean, np.tile(few.mean, 300), atol=1e-9)
    assert_allclose(many.variance, np.tile(few.variance, 300), rtol=1e-7)
    assert plane_model.predict(np.zeros((0, 2))).mean.shape == (0,)


def test_bad_points_and_levels_are_refused(plane_model):
    with pytest.raises(ValueError, match=r"pass \(rows, 2\)"):
        plane_model.predict([0.1, 0.2])
    with pytest.raises(ValueError, match="row 0, column 1"):
        plane_model.predict([[0.1, np.nan]])
    with pytest.raises(ValueError, match="no level 2"):
        plane_model.predict(POINTS, level=2)
    with pytest.raises(ValueError, match="GB of memory"):
        plane_model.predict(np.zeros((10**6, 2)), covariance=True)
