"""Nearest neighbours at an upper level, against dense NumPy and against the exact solver."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import jaxmfgp as mf
from jaxmfgp._solvers import choice
from tests.support import PLAIN, POINTS, assert_samples_match

OPTIONS = {"kernel": "matern32", "inference": "plugin"}


def matern32(a, b, length_scales):
    s = np.sqrt(3) * cdist(a / length_scales, b / length_scales)
    return (1 + s) * np.exp(-s)


def fields(sizes):
    """Two levels, and test rows of the top one. Only the low level has a wide gap."""
    rng = np.random.default_rng(0)
    x = rng.random((3 * sizes[0] + sizes[1] + 200, 2))
    top, others = np.split(x, [sizes[1] + 200])
    x = np.r_[top, others[np.hypot(*(others - 0.5).T) > 0.25][: sizes[0]]]
    low, own = (
        np.linalg.cholesky(matern32(x, x, scale) + 1e-9 * np.eye(len(x))) for scale in (0.15, 0.5)
    )
    low = low @ rng.normal(size=len(x))
    high = 0.8 * low + 0.3 * own @ rng.normal(size=len(x))
    test, second, first = np.split(np.arange(len(x)), [200, len(top)])
    levels = [(x[i], y[i] + rng.normal(0, 0.03, len(i))) for i, y in ((first, low), (second, high))]
    return levels, (x[test], high[test])


@pytest.fixture(scope="module", autouse=True)
def few_rows_are_many():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "EXACT_ROWS_ABOVE_NEIGHBOURS", 25)
        yield


def test_with_all_rows_as_neighbours_it_is_the_dense_model():
    levels, _ = fields((32, 30))
    model = mf.fit(levels, n_neighbors=32, n_starts=2, **PLAIN | OPTIONS)
    params, (x, z), n = model._state.fitted[1].params, levels[1], 30
    points, (rho,), scales = np.r_[x, POINTS], params["scaling_coefs"], params["length_scales"]
    below = model.predict(points, level=0)
    v, r = below.variance, cdist(points / scales, points / scales)
    inherited = 2 * np.outer(v, v) / (v[:, None] + v + (params["inherited_slope"] * r) ** 2)
    prior = rho**2 * inherited + params["variance"] * matern32(points, points, scales)
    mean = rho * below.mean + params["trend_coefs"]
    of_rows = prior[:n, :n] + params["noise_variance"] * np.eye(n)
    density = multivariate_normal.logpdf(z, mean[:n], of_rows)
    assert model.reports[1].log_likelihood == pytest.approx(density, abs=1e-5)

    weights, p = np.linalg.solve(of_rows, prior[:n, n:]), model.predict(POINTS)
    assert_allclose(p.mean, mean[n:] + (z - mean[:n]) @ weights, atol=1e-6)
    assert_allclose(p.variance, np.diag(prior[n:, n:] - prior[n:, :n] @ weights), rtol=1e-5)
    precision, check = np.linalg.inv(of_rows), model.leave_one_out()
    assert_allclose(check.mean, z - precision @ (z - mean[:n]) / precision.diagonal(), atol=1e-6)
    assert_allclose(check.variance, 1 / precision.diagonal(), rtol=1e-5)


LEVELS, (X_TEST, TRUTH) = fields((320, 160))


@pytest.fixture(scope="module")
def model():
    return mf.fit(LEVELS, preset=None, n_neighbors=8, kernel="matern32")


def test_it_is_nearly_as_good_as_the_exact_model_inside_the_gap_and_out(model):
    assert str(model).count("approximated by 8 nearest neighbours") == 2
    found, exact = (m.predict(X_TEST) for m in (model, mf.fit(LEVELS, **PLAIN | OPTIONS)))
    in_gap = np.hypot(*(X_TEST - 0.5).T) < 0.25
    for rows in (in_gap, ~in_gap):
        scores = [
            mf.metrics.crps(TRUTH[rows], p.mean[rows], p.variance[rows]) for p in (found, exact)
        ]
        assert scores[0] < 1.15 * scores[1]
        assert mf.metrics.coverage(TRUTH[rows], found.mean[rows], found.variance[rows]) > 0.88


def test_covariances_across_levels_are_valid_and_samples_have_them(model, x64):
    x = np.r_[X_TEST[:4], X_TEST[:3] + 0.02, [[0.5, 0.5], [0.52, 0.5]]]
    low, high = (model.predict(x, level=k, covariance=True) for k in (0, 1))
    cross = model.posterior.cross_covariance(x, x, levels=(0, 1))
    assert_allclose(np.diag(high.covariance), high.variance, rtol=1e-7)
    assert (
        np.linalg.eigvalsh(np.block([[low.covariance, cross], [cross.T, high.covariance]]))[0] > 0
    )
    assert (np.diag(cross) > 0).all()
    assert_samples_match(model, x)


def test_gradients_equal_finite_differences(model):
    p, step = model.predict(POINTS, gradients=True), np.array([1e-7, 0])
    up, down = model.predict(POINTS + step), model.predict(POINTS - step)
    assert_allclose(p.mean_gradient[:, 0], (up.mean - down.mean) / 2e-7, atol=1e-4)
    assert_allclose(p.variance_gradient[:, 0], (up.variance - down.variance) / 2e-7, atol=1e-5)


def test_saving_updating_and_suggesting(model, tmp_path):
    p = model.predict(POINTS)
    model.save(tmp_path / "m.npz")
    for copy in (mf.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.predict(POINTS).interval(), p.interval(), rtol=1e-7)
    updated = model.update(POINTS[:1], p.mean[:1] + 0.1, refit=False)
    gain = p.variance[0] / (p.variance + p.noise_variance)[0]
    assert updated.predict_mean(POINTS)[0] - p.mean[0] == pytest.approx(0.1 * gain, rel=0.05)
    candidates = np.r_[LEVELS[0][0][:8], [[0.5, 0.5]]]
    pick = mf.suggest(model, candidates=candidates, costs=(1, 1e6))
    assert pick.level == 0 and pick.x.tolist() == [0.5, 0.5]


def test_a_small_level_on_top_of_two_large_ones():
    x, z = X_TEST[:14], 2 * TRUTH[:14] + 1
    found = mf.fit([*LEVELS, (x, z)], preset=None, n_neighbors=8, kernel="matern32")
    assert str(found).count("nearest neighbours") == 2
    p = found.predict(X_TEST[14:])
    assert mf.metrics.q2(2 * TRUTH[14:] + 1, p.mean) > 0.96
    assert mf.metrics.coverage(2 * TRUTH[14:] + 1, p.mean, p.variance) > 0.88


def test_a_level_that_outgrows_the_exact_solver_stays_exact_until_it_is_refitted():
    low, (x, z) = LEVELS
    small = mf.fit([low, (x[:14], z[:14])], preset=None, n_neighbors=8, kernel="matern32")
    for refit, count in ((False, 1), (True, 2)):
        assert str(small.update(x[14:], z[14:], refit=refit)).count("nearest neighbours") == count


def test_neighbours_that_cannot_fit_in_memory_are_refused_at_once():
    x = np.random.default_rng(0).random((100_000, 2))
    with pytest.raises(ValueError, match=r"Level 0 needs .* GB of memory.* n_neighbors"):
        mf.fit([(x, x[:, 0])], preset=None, n_neighbors=50_000)
