from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from benchmarks.baselines import paper_numpy
from benchmarks.functions import PROBLEMS
from jaxmfgp._estimation.lbfgsb import Finalist, polish
from tests.support import PLAIN, POINTS, Dense, plane_high, plane_levels, plane_low


def top_gradient(model):
    """Of the top level's likelihood, by the logarithm of each positive parameter."""
    top, params = model.levels[-1], model.params[-1]
    with jax.enable_x64(True):
        below = model.posterior.moments(top.x, level=0)
        slope = jax.grad(mf.likelihoods.recursive)(params, top.x, top.z, below)
        logs = [np.asarray(s) * p for s, p in zip(slope[:3], params[:3], strict=True)]
    return np.hstack([*logs, *slope[3:]])


@pytest.mark.parametrize("preset", [None, "paper"])
def test_em_never_lowers_the_likelihood_and_ends_at_a_stationary_point(preset):
    (x_low, z_low), (x, z) = plane_levels(sizes=(75, 30), noise=0.02)
    z = z + 0.4 * np.sin(6 * x[:, 0] + 5 * x[:, 1]) + np.random.default_rng(1).normal(0, 0.1, 30)
    model = mf.fit([(x_low, z_low), (x, z)], preset=preset, inference="plugin")
    report = model.reports[1]
    assert 3 < len(report.em_history) <= 31 and np.diff(report.em_history).min() > -1e-8
    assert model.converged and not report.at_bounds
    assert_allclose(top_gradient(model), 0, atol=0.02)


@pytest.mark.parametrize("method", ["recursive", "coupled"])
def test_the_paper_preset_reaches_the_numpy_baseline(method, sine_levels):
    baseline = getattr(paper_numpy, f"fit_{method}")(*sine_levels[0], *sine_levels[1], n_starts=5)
    model = mf.fit(sine_levels, preset="paper", method=method)
    assert model.log_likelihood > baseline.log_likelihood - 0.1
    assert_allclose(model.log_likelihood, Dense(sine_levels, model.params).log_likelihood(), 1e-6)
    for (x, _), params in zip(sine_levels, model.params, strict=True):
        assert params.length_scales[0] <= np.ptp(x) * (1 + 1e-12)


def test_three_levels_with_linear_rho_under_both_estimators():
    x = np.random.default_rng(5).random((12, 2))
    levels = [*plane_levels(), (x, (1 + x[:, 0]) * plane_high(x) + 0.03 * np.cos(99 * x[:, 1]))]
    recursive, coupled = (
        mf.fit(levels, preset=None, method=method, scaling="linear")
        for method in ("recursive", "coupled")
    )
    assert coupled.log_likelihood >= recursive.log_likelihood - 1e-6
    for model in (recursive, coupled):
        assert_allclose(model.log_likelihood, Dense(levels, model.params).log_likelihood(), 1e-5)
        assert (
            mf.metrics.q2((1 + POINTS[:, 0]) * plane_high(POINTS), model.predict_mean(POINTS))
            > 0.95
        )


def test_parameters_are_recovered_from_data_drawn_from_the_model():
    truth = [
        mf.Params(np.array([0.15, 0.3]), 4.0, 0.04, np.array([1.0])),
        mf.Params(np.array([0.25, 0.2]), 0.5, 0.01, np.array([-2.0]), np.array([-1.5])),
    ]
    blank = plane_levels(sizes=(400, 150))
    dense = Dense(blank, truth)
    noise = np.linalg.cholesky(dense.matrix) @ np.random.default_rng(0).normal(size=550)
    z = dense.z - dense.residual + noise
    levels = [(blank[0][0], z[:400]), (blank[1][0], z[400:])]
    model = mf.fit(levels, preset=None)
    for fitted, true in zip(model.params, truth, strict=True):
        assert_allclose(fitted.length_scales, true.length_scales, rtol=0.3)
        assert_allclose(fitted.noise_variance, true.noise_variance, rtol=0.4)
        assert_allclose(fitted.scaling_coefs, true.scaling_coefs, rtol=0.05)
    assert model.log_likelihood > Dense(levels, truth).log_likelihood()


@pytest.mark.parametrize("options", [{}, {"inference": "plugin"}, {"method": "coupled"}], ids=str)
def test_nested_noise_free_data_is_interpolated(options):
    x = plane_levels()[0][0]
    model = mf.fit([(x, plane_low(x)), (x[:14], plane_high(x[:14]))], noise=0.0, **PLAIN | options)
    p = model.predict(x[:14])
    assert_allclose(p.mean, plane_high(x[:14]), atol=1e-3)
    assert p.variance.min() >= 0 and p.sd.max() < 1e-2 and p.noise_variance == 0


def test_known_noise_is_used_row_by_row():
    (x_low, z_low), high = plane_levels()
    variances = np.where(np.arange(75) % 2, 100.0, 0.0025)
    spoiled = z_low + np.where(variances > 1, 10 * np.cos(np.arange(75)), 0)
    model = mf.fit([mf.Level(x_low, spoiled, noise=variances), high], preset=None, noise=0.003)
    assert mf.metrics.q2(plane_low(POINTS), model.predict_mean(POINTS, level=0)) > 0.98
    assert model.predict(POINTS).noise_variance == pytest.approx(0.003)
    dense = Dense([(x_low, spoiled), high], model.params)
    assert_allclose(model.log_likelihood, dense.log_likelihood(), rtol=1e-6)


def test_a_users_kernel_and_basis_see_the_users_units():
    def cauchy(a, b, scales):
        return 1 / (1 + mf.kernels.squared_distance(a, b, scales))

    x = np.linspace(100, 130, 14)
    z = 3 * np.sin(x) + 0.01 * np.cos(50 * x)
    model = mf.fit([(x, z)], preset=None, kernel=cauchy, trend=jnp.sin)
    assert_allclose(model.params[0].trend_coefs, 3, atol=0.02)
    assert_allclose(model.predict([200.0]).mean, 3 * np.sin(200), atol=0.05)


def test_racing_finds_structure_that_few_rows_cannot_show():
    low = PROBLEMS["ripples"].sample((250, 5), seed=3)[:1]
    raced, full = mf.fit(low, preset=None), mf.fit(low, preset=None, search="full", n_starts=10)
    assert raced.log_likelihood > full.log_likelihood - 0.1
    assert len(raced.reports[0].starts) == 20 and min(s.rows for s in raced.reports[0].starts) < 250


def test_failed_starts_do_not_spoil_a_fit_and_total_failure_says_why():
    def fragile(a, b, scales):
        return jnp.where(scales[0] < 0.3, jnp.nan, mf.kernels.gaussian(a, b, scales))

    def unguarded(a, b, scales):
        return jnp.exp(-jnp.sqrt(mf.kernels.squared_distance(a, b, scales)))

    levels = plane_levels()[1:]
    model = mf.fit(levels, preset=None, kernel=fragile)
    assert "failed" in [start.status for start in model.reports[0].starts]
    assert np.isfinite(model.predict(POINTS).mean).all()
    with pytest.raises(mf.FitError, match=r"All 20 starts failed at level 0.*zero distance"):
        mf.fit(levels, preset=None, kernel=unguarded)


@pytest.mark.parametrize(("wall", "converged"), [(1.0, False), (3.5, True)])
def test_a_search_that_nans_stop_on_a_slope_has_not_converged(wall, converged):
    def at(point):
        cost = (point[0] - 3) ** 2 if point[0] < wall else np.nan
        return cost, 2 * (point - 3)

    start, bounds = Finalist(np.zeros(1), np.full(1, 4.0)), (np.full(1, -9.0), np.full(1, 9.0))
    end = polish(SimpleNamespace(at=at, rows=10), start, bounds, 1e-6, 0.0)
    assert end.converged == converged and (end.point[0] == pytest.approx(3, 1e-3)) == converged


def test_the_summary_is_in_the_users_units(plane_model):
    text, top = str(plane_model), plane_model.params[1]
    assert f"log-likelihood {plane_model.log_likelihood:.6g}, converged" in text
    rho = next(line for line in text.splitlines() if line.startswith("  rho")).split()
    assert float(rho[5]) == pytest.approx(top.scaling_coefs[0], rel=1e-3)
    assert float(rho[2]) < 1.5 < float(rho[4])
    draws = plane_model._state.fitted[1].draws["scaling_coefs"]
    assert float(rho[1]) == pytest.approx(np.median(draws), rel=1e-3)
    assert text.count("on a bound") == sum(len(r.at_bounds) for r in plane_model.reports)


def test_an_irrelevant_input_is_reported_on_its_bound():
    x = np.repeat(plane_levels()[0][0][:7], 2, axis=0)
    x[1::2, 1] += 0.5
    model = mf.fit([(x, np.sin(4 * x[:, 0]))], preset=None, noise=0.0)
    assert (0, "length_scales", 1) in model.reports[0].at_bounds and "on a bound" in str(model)


def test_progress_is_shown_only_when_wanted(capsys, sine_levels):
    mf.fit(sine_levels, preset=None)
    assert capsys.readouterr() == ("", "")
    mf.fit(sine_levels, preset=None, progress=True)
    assert "evaluations" in capsys.readouterr().err
