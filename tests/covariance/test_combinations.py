"""Options in every pair against dense NumPy, and each option's reach beyond its own level."""

from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF, Matern

import jaxmfgp as mf
from tests.support import (
    POINTS,
    assert_exports_for_any_number_of_rows,
    assert_samples_match,
    plane_high,
    plane_levels,
    with_levels,
)

OPTIONS = [
    "warp",
    "log",
    "link",
    "roughness",
    "varying",
    "robust",
    "categories",
    "known",
    "inducing",
    "averaged",
]
# For any two options, some case has both, some has each alone, and some has neither.
CASES = [
    "warp log link roughness varying robust categories known averaged",
    "warp log link inducing",
    "warp roughness varying",
    "log robust known",
    "link categories averaged",
    "varying robust categories known inducing averaged",
    "roughness robust",
    "log varying averaged",
    "warp categories known",
    "link known",
    "warp log link roughness varying robust categories known vecchia averaged",
]
KNOWN_NOISE = 1e-3


def test_the_cases_cover_every_pair_of_options():
    for a, b in combinations(OPTIONS, 2):
        seen = {(a in case.split(), b in case.split()) for case in CASES}
        refused = {(True, True)} if (a, b) == ("roughness", "inducing") else set()
        assert seen == {*product([False, True], repeat=2)} - refused, (a, b)


def rough_levels(case):
    """Replicates below, inputs that both levels have, and a second input of three values."""
    rng = np.random.default_rng(0)
    x = np.c_[rng.random(56), rng.integers(3, size=56)]
    inputs = np.vstack([x[:50], x[:6]]), x[40:]
    low, high = (np.sin(5 * x[:, 0]) + 0.3 * x[:, 1] + 0.2 * np.sin(1e4 * x[:, 0]) for x in inputs)
    outputs = [z + rng.normal(0, 0.02, len(z)) for z in (low, high + 0.2 * high**2)]
    outputs = [np.exp(z) if "log" in case else z for z in outputs]
    outputs[0][20] += 300 * ("robust" in case)
    return [*zip(inputs, outputs, strict=True)]


def fitted(case, low, high):
    return mf.fit(
        [low, mf.Level(*high, noise=KNOWN_NOISE if "known" in case else None)],
        preset=None,
        warp="warp" in case,
        output_transform="log" if "log" in case else "none",
        link="nonlinear" if "link" in case else "linear",
        roughness="roughness" in case,
        varying_noise="varying" in case,
        robust="robust" in case,
        categorical=1 if "categories" in case else None,
        n_inducing=50 if "inducing" in case else None,  # as many as inputs, so nothing is lost
        n_neighbors=56 if "vecchia" in case else None,
        inference="averaged" if "averaged" in case else "plugin",
        n_draws=4,
        n_starts=4,
    )


def on_unit_cube(p, x):
    t, strengths = (x - p["input_lower"]) / p["input_range"], p.get("warps", np.zeros(2))
    safe, inside = np.where(strengths == 0, 1.0, strengths), t.clip(0, 1)
    tangents = (t - inside) * np.expm1(safe) / (1 + inside * np.expm1(safe))
    return np.where(strengths == 0, t, (np.log1p(inside * np.expm1(safe)) + tangents) / safe)


def residual_variance(p, x):
    """Of the noise and the roughness together."""
    if "noise_coefs" not in p:
        return np.full(len(x), p["noise_variance"])
    waves = np.cos(np.pi * on_unit_cube(p, x).clip(0, 1)[:, :, None] * np.arange(1, 5))
    return p["noise_variance"] * np.exp(waves.reshape(len(x), -1) @ p["noise_coefs"])


def linear_terms(p, x):
    relevances = p["input_range"] / p["length_scales"]
    relevances = p["numeric_inputs"] * relevances / np.linalg.norm(relevances)
    plane = (on_unit_cube(p, x) - 0.5) * relevances
    beyond = (x - x.clip(p["input_lower"], p["input_lower"] + p["input_range"])) / p["input_range"]
    drift = np.sign(beyond) * beyond**2 / (1 + abs(beyond)) * relevances * p["extrapolation_sd"]
    return 12 * p.get("linear_variance", 0.0) * plane @ plane.T + drift @ drift.T


def prior(p, x, mean_below, covariance_below):
    seen = on_unit_cube(p, x) * p["input_range"] if "warps" in p else x
    seen = seen / p["length_scales"]
    if "categories_1" in p:
        each, shared = p["categories_1"][:-1].reshape(3, 3), p["categories_1"][-1]
        places = np.c_[each[:, :2], np.diag(np.exp(each[:, 2] + shared) / np.sqrt(2))]
        seen = np.c_[seen[:, 0], places[x[:, 1].astype(int)] / p["length_scales"][1]]
    smoothness = [np.inf, 2.5, 1.5][int(p.get("kernel_index", 0))]
    covariance = p["variance"] * Matern(nu=smoothness)(seen)
    variances, link = np.diag(covariance_below), p.get("link", 0.0)
    widened = 1 + link**2 * (variances[:, None] + variances - 2 * covariance_below)
    gaps = mean_below[:, None] - mean_below
    on_below = np.exp(-((link * gaps) ** 2) / (2 * widened)) / np.sqrt(widened)
    if "link_variance" in p:
        covariance += p["link_variance"] * on_below * RBF()(seen * p["link_inputs"])
    else:
        covariance *= on_below
    if "extrapolation_sd" in p:
        covariance += linear_terms(p, x)
    covariance += (cdist(x, x) == 0) * residual_variance(p, x) * p.get("roughness", 0.0)
    rho = p["scaling_coefs"].sum()
    return rho * mean_below + p["trend_coefs"], covariance + rho**2 * covariance_below


def conditioned(p, x, rows, z, known_noise, below, is_trend_unknown):
    """One draw's mean and covariance at all of `x`, and the log-likelihood of `z` at its `rows`."""
    mean, covariance = prior(p, x, *below)
    noise = residual_variance(p, x[rows]) * (1 - p.get("roughness", 0.0)) + known_noise
    matrix, residual = covariance[np.ix_(rows, rows)] + np.diag(noise), z - mean[rows]
    gain = np.linalg.solve(matrix, covariance[rows])
    mean, covariance = mean + residual @ gain, covariance - covariance[rows].T @ gain
    if is_trend_unknown:  # universal kriging
        ones, left = np.linalg.solve(matrix, np.ones(len(z))), 1 - gain.sum(0)
        mean = mean + left * (ones @ residual) / ones.sum()
        covariance = covariance + np.outer(left, left) / ones.sum()
    return mean, covariance, multivariate_normal(cov=matrix).logpdf(residual)


def dense(case, levels, draws_by_level, points, is_trend_unknown):
    """The top level's latent mean and covariance at the points, and the data's log-likelihood."""
    x = np.vstack([levels[0][0], levels[1][0], points])
    all_rows = np.delete(np.arange(56), [20] * ("robust" in case)), np.arange(56, 72)
    outputs, below = np.r_[levels[0][1], levels[1][1]], (np.zeros(len(x)), np.zeros((len(x),) * 2))
    total = 0.0
    for k, (rows, draws) in enumerate(zip(all_rows, draws_by_level, strict=True)):
        z, known = outputs[rows], KNOWN_NOISE * (k == 1 and "known" in case)
        if "log" in case or (k == 0 and "log below" in case):
            z, known, total = np.log(z), known / z**2, total - np.log(z).sum()
        if k == 1 and "log below" in case:  # undone, to first order
            below = np.exp(below[0]), below[1] * np.exp(below[0][:, None] + below[0])
        each = [conditioned(p, x, rows, z, known, below, is_trend_unknown) for p in draws]
        means, covariances, values = map(np.array, zip(*each, strict=True))
        below = means.mean(0), covariances.mean(0) + np.cov(means.T, bias=True)
        total += values[0]
    return below[0][72:], below[1][72:, 72:], total


def each_draw(model):
    return [
        [{name: values[i] for name, values in e.draws.items()} for i in range(e.n_draws)]
        for e in model._state.fitted
    ]


@pytest.mark.filterwarnings("ignore::jaxmfgp.FitWarning")  # most cases ignore the roughness
@pytest.mark.parametrize("case", CASES)
def test_options_together_give_the_dense_posterior(case):
    case, levels = case.split(), rough_levels(case)
    model = fitted(case, *levels)
    points = np.vstack([np.c_[0.1 + 0.8 * POINTS[:7, 0], np.arange(7) % 3], levels[0][0][:2]])
    p, estimates = model.predict(points, covariance=True), model._state.fitted
    assert [found.bad_rows for found in model.structure] == [(20,) * ("robust" in case), ()]
    assert (model.structure[1].roughness > 0) == ("roughness" in case)

    draws = each_draw(model)
    mean, covariance, _ = dense(case, levels, draws, points, "averaged" in case)
    noise = np.mean([residual_variance(draw, points) for draw in draws[1]], axis=0)
    if "log" in case:
        mean = np.exp(mean + (np.diag(covariance) + noise) / 2)
        noise = (mean**2 + np.diag(p.covariance)) * np.expm1(noise)
        covariance = np.outer(mean, mean) * np.expm1(covariance)
    assert_allclose((p.mean - mean) / p.sd, 0, atol=2e-3)
    assert_allclose((p.covariance - covariance) / np.outer(p.sd, p.sd), 0, atol=2e-3)
    assert_allclose(p.noise_variance, noise + KNOWN_NOISE * ("known" in case), rtol=1e-2)
    if {"warp", "categories", "averaged"} <= {*case}:  # the two cases with nearly every option
        assert_exports_for_any_number_of_rows(model, points)
    *_, log_likelihood = dense(case, levels, [[e.params] for e in estimates], points, False)
    if model._state.top.description.is_only_sampled:  # its own is given the draws of those below
        model = with_levels(model, model._state.fitted)
    assert model.log_likelihood == pytest.approx(log_likelihood, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*takes only 3 values")
def test_the_presets_terms_give_the_dense_posterior_inside_the_rows_and_beyond():
    (x, z), (x_high, z_high) = rough_levels([])
    levels = [(x, np.exp(2 * z)), (x_high, np.exp(2 * z_high))]
    top = mf.Level(*levels[1], output_transform="none")
    model = mf.fit([levels[0], top], preset="auto", warp=True, robust=False)
    draws = each_draw(model)
    assert model.structure[0].output_transform == "log" and model.structure[1].nonlinear > 0
    assert {float(draw["kernel_index"]) for draw in draws[0] + draws[1]} == {0, 1, 2}

    points = np.c_[np.linspace(-0.5, 1.5, 9), np.arange(9) % 4]
    p = model.predict(points, covariance=True)
    mean, covariance, _ = dense(["log below"], levels, draws, points, True)
    assert_allclose((p.mean - mean) / p.sd, 0, atol=2e-3)
    assert_allclose((p.covariance - covariance) / np.outer(p.sd, p.sd), 0, atol=2e-3)
    assert_samples_match(model, points, tolerance=0.25)


def test_an_option_at_the_top_level_leaves_the_level_below_as_it_was(plane_model):
    low, high = plane_levels()
    model = mf.fit([low, mf.Level(*high, robust=True, link="nonlinear")], preset=None)
    assert model.reports[0] == plane_model.reports[0]
    ours, plain = (m.predict(POINTS, level=0).interval() for m in (model, plane_model))
    assert_allclose(ours, plain, rtol=1e-12)


def test_robust_changes_no_prediction_where_no_row_is_bad(plane_model):
    robust, plain = (
        mf.fit(plane_levels(), preset=None, robust=True).predict(POINTS),
        plane_model.predict(POINTS),
    )
    assert_allclose([robust.mean, robust.sd], [plain.mean, plain.sd], rtol=1e-3, atol=1e-4)


def test_robust_keeps_the_guard_against_a_level_of_pure_noise():
    (x, _), (x_high, _) = plane_levels()
    noise = np.random.default_rng(1).normal(size=len(x))
    with pytest.warns(mf.FitWarning, match="Level 0 looks like pure noise"):
        model = mf.fit([(x, noise), (x_high, plane_high(x_high))], preset=None, robust=True)
    assert "no sign of depending on level 0" in str(model.structure[1])
