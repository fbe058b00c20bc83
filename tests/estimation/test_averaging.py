import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._model.checking.comparison import judged
from tests.support import GRID, Dense, plane_levels


def kriging(covariance, cross, prior, z):
    """Ordinary kriging's mean, variance and log-evidence, for stacks of covariances."""
    inverse, ones = np.linalg.inv(covariance), np.ones(len(z))
    precision = inverse @ ones @ ones
    beta = inverse @ z @ ones / precision
    residual = z - beta[:, None]
    weights = np.einsum("sij,sj->si", inverse, residual)
    solved = inverse @ cross
    mean = beta[:, None] + np.einsum("si,sim->sm", weights, cross)
    variance = (
        prior[:, None] - (cross * solved).sum(1) + (1 - solved.sum(1)) ** 2 / precision[:, None]
    )
    fit = (residual * weights).sum(1) + np.linalg.slogdet(covariance)[1] + np.log(precision)
    return mean, variance, -fit / 2


def test_the_sampler_equals_brute_force_quadrature():
    x = np.array([0.0, 0.15, 0.3, 0.5, 0.6, 0.8, 0.9, 1.0])
    z, points = np.sin(5 * x) + 0.15 * np.cos(40 * x), np.array([0.07, 0.4, 0.7, 1.2])
    widths = {f"{name}_width": 0.7 for name in ("length_scale", "amplitude", "noise_sd")}
    priors = mf.Priors(length_scale=0.5, amplitude=0.5, noise_sd=0.3, **widths)
    p = mf.fit([(x, z)], preset=None, priors=priors, n_draws=2048).predict(points)

    nodes = np.array(list(itertools.product(np.linspace(-4.5, 4.5, 31), repeat=3)))
    scale, amplitude, noise = ([0.5, 0.5, 0.3] * np.exp(0.7 * nodes)).T[:, :, None, None]
    own, cross = (
        amplitude**2 * np.exp(-((x[:, None] - b) ** 2) / (2 * scale**2)) for b in (x, points)
    )
    means, variances, evidence = kriging(
        own + noise**2 * np.eye(8), cross, amplitude.ravel() ** 2, z
    )
    weights = np.exp(evidence - (nodes**2).sum(1) / 2)
    weights /= weights.sum()
    variance = weights @ (variances + means**2) - (weights @ means) ** 2
    assert_allclose((p.mean - weights @ means) / np.sqrt(variance), 0, atol=0.06)
    assert_allclose(p.variance, variance, rtol=0.08)
    assert_allclose(p.noise_variance, weights @ noise.ravel() ** 2, rtol=0.08)


def test_averaged_intervals_cover_where_plug_in_ones_do_not():
    designs = [mf.problems.sine.sample((80, 7), seed=seed) for seed in range(200, 224)]
    test = mf.problems.sine.test_set(500)
    averaged, plugin = (
        np.mean([mf.metrics.score(m.predict(test.x), test.observed).picp for m in models])
        for models in (
            mf.fit_batch(designs, preset=None, inference=kind) for kind in ("averaged", "plugin")
        )
    )
    assert plugin < 0.85 < 0.9 < averaged < 0.99


def test_plug_in_predictions_are_those_of_the_same_point_estimate(sine_levels, sine_model):
    plugin = mf.fit(sine_levels, preset=None, inference="plugin")
    assert_allclose(plugin.log_likelihood, sine_model.log_likelihood, atol=1e-4)
    expected = Dense(sine_levels, plugin.params).covariance(GRID[:, None], 1, GRID[:, None], 1)
    assert_allclose(plugin.predict(GRID).variance, expected.diagonal(), rtol=1e-4)


def test_priors_can_be_replaced_in_the_users_units(sine_levels):
    priors = mf.Priors(noise_sd=0.7, noise_sd_width=1e-3, rho=-3, rho_width=1e-3)
    model = mf.fit([sine_levels[0], mf.Level(*sine_levels[1], priors=priors)], preset=None)
    assert model.predict(GRID).noise_variance == pytest.approx(0.49, rel=0.01)
    rho = next(line for line in str(model).splitlines() if line.startswith("  rho"))
    assert float(rho.split()[2]) == pytest.approx(-3, abs=0.01)
    with pytest.raises(ValueError, match="positive"):
        mf.Priors(amplitude=0)


def test_leave_one_out_equals_refits_at_fixed_parameters():
    low, (x, z) = plane_levels()
    params = [mf.Params([0.4, 0.7], 1.0, 0.003, [0.0]), mf.Params([1, 1], 0.3, 0.01, [0.2], [1.4])]
    check = mf.Model.from_params([low, (x, z)], params).leave_one_out()
    for i in range(len(z)):
        rest = (np.delete(x, i, axis=0), np.delete(z, i))
        p = mf.Model.from_params([low, rest], params).predict(x[[i]])
        assert_allclose(
            [check.mean[i], check.variance[i]], [*p.mean, *p.variance + 0.01], atol=1e-7
        )
    assert check.q2 == mf.metrics.q2(z, check.mean) and f"{check.coverage:.0%}" in str(check)


def test_leave_one_out_estimates_the_trend_anew():
    x, z = plane_levels()[0]
    model = mf.fit([(x, z)], preset=None)
    check, params = model.leave_one_out(), model.params[0]
    covariance = Dense([(x, z)], [params]).matrix
    rest = np.s_[None, 1:, 1:], np.s_[None, 1:, :1]
    mean, variance, _ = kriging(*(covariance[s] for s in rest), covariance[0, :1], z[1:])
    assert_allclose([check.mean[0], check.variance[0]], [mean.item(), variance.item()], rtol=1e-6)


def test_the_comparison_tells_useful_cheap_data_from_useless(sine_model):
    answer = sine_model.compare_with_high_only()
    assert answer.verdict == "helps" and answer.q2 > answer.high_only_q2
    assert "only 10 top-level rows" in str(answer)
    (x, _), high = mf.problems.sine.sample((80, 16), seed=1)
    with pytest.warns(mf.FitWarning, match="pure noise"):
        useless = mf.fit([(x, np.random.default_rng(0).normal(size=80)), high], preset=None)
    assert useless.compare_with_high_only().verdict != "helps"
    with pytest.raises(ValueError, match="one level"):
        mf.fit([high], preset=None).compare_with_high_only()


def test_a_steady_difference_in_rounding_is_no_verdict():
    rng = np.random.default_rng(0)
    z, errors = rng.normal(size=(2, 16))
    assert judged(z, z + errors * (1 - 1e-12), z + errors).verdict == "unclear"
    assert judged(z, z + errors * 0.9, z + errors).verdict == "helps"


def test_the_comparison_with_many_rows_uses_the_closed_form():
    model = mf.fit(plane_levels(sizes=(75, 70)), preset=None)
    answer = model.compare_with_high_only()
    assert answer.q2 == model.leave_one_out().q2 and "hint" not in str(answer)


def test_the_comparison_equals_fits_to_each_fold(plane_model):
    low, (x, z) = plane_levels()
    folds, errors = np.random.default_rng(0).permutation(14) % 8, np.zeros((2, 14))
    for left_out in folds == np.arange(8)[:, None]:
        rest = x[~left_out], z[~left_out]
        for row, levels in zip(errors, ([low, rest], [rest]), strict=True):
            row[left_out] = mf.fit(levels, preset=None).predict_mean(x[left_out]) - z[left_out]
    answer = plane_model.compare_with_high_only()
    expected = (errors**2).mean(1) / z.var()
    assert_allclose([1 - answer.q2, 1 - answer.high_only_q2], expected, rtol=0.15)
