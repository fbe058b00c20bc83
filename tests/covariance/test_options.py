"""Each structure option alone, against an answer that shares no code with it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import lognorm, norm

import jaxmfgp as mf
from tests.support import (
    PLAIN,
    POINTS,
    Dense,
    assert_samples_match,
    plane_high,
    plane_levels,
    plane_low,
)

PLUGIN = {"inference": "plugin"}


def estimate(model, level):
    """All of a level's parameters, of which `model.params` has only the plain ones."""
    return model._state.fitted[level].params


def gaussian(params, a, b):
    scales = params["length_scales"]
    return params["variance"] * np.exp(-cdist(a / scales, b / scales, "sqeuclidean") / 2)


def kriged(covariance, cross, prior, residual):
    solved = np.linalg.solve(covariance, cross)
    return residual @ solved, prior - cross.T @ solved


def test_a_warp_reaches_the_logarithm_and_is_a_plain_model_on_warped_inputs():
    def spread(x):
        return np.c_[10 ** (5 * x[:, 0]), x[:, 1]]

    levels = [(spread(x), z) for x, z in plane_levels()]
    model = mf.fit(levels, warp=True, **PLAIN | PLUGIN)
    inputs, strengths = np.vstack([x for x, _ in levels]), estimate(model, 0)["warps"]
    lower, extent = inputs.min(0), np.ptp(inputs, axis=0)
    assert strengths[0] == pytest.approx(np.log(inputs[:, 0].max() / lower[0]), rel=0.15)
    assert 0 in model.structure[1].warped_inputs and "warp" in str(model.structure[0])

    def warped(x):
        return lower + extent * np.log1p((x - lower) / extent * np.expm1(strengths)) / strengths

    x, dense = (
        np.clip(spread(POINTS), lower, lower + extent),
        Dense([(warped(x), z) for x, z in levels], model.params),
    )
    p = model.predict(x, covariance=True)
    assert_allclose(p.mean, dense.mean(warped(x), 1), atol=1e-5)
    assert_allclose(p.covariance, dense.covariance(warped(x), 1, warped(x), 1), atol=1e-6)
    assert_allclose(model.log_likelihood, dense.log_likelihood(), rtol=1e-5)
    assert mf.metrics.q2(plane_high(POINTS), model.predict_mean(spread(POINTS))) > 0.95
    assert np.isfinite(model.predict([[-1e6, 0.5], [1e9, -3]], gradients=True).mean_gradient).all()


@pytest.mark.parametrize("options", [PLUGIN, {"method": "coupled", **PLUGIN}], ids=str)
def test_a_logarithm_gives_the_log_normal_of_the_fit_on_logarithms(options):
    levels = plane_levels(noise=0.2)
    logs = mf.fit(levels, **PLAIN | options)
    model = mf.fit([(x, np.exp(z)) for x, z in levels], output_transform="log", **PLAIN | options)
    jacobian = -sum(z.sum() for _, z in levels)
    assert_allclose(model.log_likelihood, logs.log_likelihood + jacobian, atol=1e-4)

    x = 1.3 * POINTS
    p, q = model.predict(x, covariance=True), logs.predict(x, covariance=True)
    observation = lognorm(np.sqrt(q.variance + q.noise_variance), scale=np.exp(q.mean))
    assert_allclose(p.mean, observation.mean(), rtol=1e-3)
    assert_allclose(p.variance + p.noise_variance, observation.var(), rtol=2e-3)
    assert_allclose(p.covariance, np.outer(p.mean, p.mean) * np.expm1(q.covariance), atol=1e-4)
    assert_allclose(p.interval(0.99, noisy=True), observation.interval(0.99), rtol=1e-3)
    assert_allclose(p.quantile(0.5), np.exp(q.mean + q.noise_variance / 2), rtol=1e-3)

    check, expected = model.leave_one_out(), logs.leave_one_out()
    assert_allclose(check.mean, np.exp(expected.mean + expected.variance / 2), rtol=1e-3)
    assert check.iae == pytest.approx(expected.iae, abs=2e-3)
    scores = mf.metrics.score(p, np.exp(plane_high(x)))
    assert scores.iae_pi == pytest.approx(mf.metrics.score(q, plane_high(x)).iae_pi, abs=2e-3)


def test_a_square_root_takes_zeros_and_gives_no_negative_bound():
    x, z = plane_levels(noise=0.2)[0]
    model = mf.fit([(x, np.maximum(z + 0.5, 0) ** 2)], output_transform="sqrt", **PLAIN | PLUGIN)
    p, samples = model.predict(POINTS), model.sample(POINTS, 100_000, noisy=True)
    assert p.interval(0.999, noisy=True)[0].min() == 0 == samples.min()
    assert_allclose(p.mean, samples.mean(0), atol=0.01)
    assert_allclose(p.variance + p.noise_variance, samples.var(0), rtol=0.05, atol=1e-4)
    assert_allclose(p.quantile(0.9, noisy=True), np.quantile(samples, 0.9, axis=0), atol=0.02)


def test_a_logit_is_the_plain_model_of_the_log_odds():
    x, w = plane_levels(noise=0.1)[0]
    z, odds = expit(4 * w), mf.fit([(x, 4 * w)], **PLAIN | PLUGIN)
    model = mf.fit([(x, z)], output_transform="logit", **PLAIN | PLUGIN)
    jacobian = -np.log(z * (1 - z)).sum()
    assert_allclose(model.log_likelihood, odds.log_likelihood + jacobian, atol=1e-3)
    p, q = model.predict(POINTS), odds.predict(POINTS)
    assert_allclose(p.interval(noisy=True), expit(q.interval(noisy=True)), atol=1e-3)
    assert_allclose(p.mean, model.sample(POINTS, 100_000, noisy=True).mean(0), atol=2e-3)
    assert "through the logit" in str(pickle.loads(pickle.dumps(model)))


def test_a_logit_takes_shares_on_their_bounds_and_refuses_percentages():
    x, w = plane_levels()[0]
    z = np.clip(0.5 + w, 0, 1)
    p = mf.fit([(x, z)], output_transform="logit", **PLAIN | PLUGIN).predict(
        np.vstack([x, 5 * POINTS])
    )
    lower, upper = p.interval(0.9999, noisy=True)
    assert (z.min(), z.max()) == (0, 1) == (lower.min(), upper.max())
    assert mf.metrics.q2(z, p.mean[:75]) > 0.95
    with pytest.raises(ValueError, match=r"Row \d+ of level 0 .* divide percentages by 100"):
        mf.fit([(x, 100 * z)], preset=None, output_transform="logit")


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_a_known_noise_stays_in_the_users_units_under_a_transform(transform):
    x, _ = plane_levels()[0]
    z = np.exp(2 + 2 * plane_low(x)) + np.random.default_rng(0).normal(0, 0.1, len(x))
    model = mf.fit([(x, z)], noise=0.01, output_transform=transform, **PLAIN | PLUGIN)
    p = model.predict(POINTS)
    assert np.ptp(p.mean) > 10
    assert_allclose(p.noise_variance, 0.01, rtol=1e-6)
    samples, deviation = model.sample(POINTS, 100_000, noisy=True), np.sqrt(p.variance + 0.01)
    assert_allclose(samples.std(0), deviation, rtol=0.02)
    ends = np.quantile(samples, [0.025, 0.975], axis=0)
    assert_allclose((p.interval(noisy=True) - ends) / deviation, 0, atol=0.05)
    on_the_edge = p.quantile(0.9, noisy=True)
    assert_allclose(p._as_gaussian(on_the_edge, True)[0], norm.ppf(0.9), atol=1e-4)
    picks = mf.suggest(model, candidates=POINTS, n=2)
    assert np.isfinite(picks.gain_per_cost).all() and (picks.gain_per_cost > 0).all()


def test_samples_come_from_the_mixture_that_gives_the_intervals():
    low, (x, z) = plane_levels()
    model = mf.fit([low, (x[:6], z[:6])], preset=None, link="nonlinear")
    p, probabilities = model.predict(POINTS, covariance=True), [0.005, 0.25, 0.75, 0.995]
    for noisy in (False, True):
        samples = model.sample(POINTS, 100_000, noisy=noisy)
        below = (samples[None] < p.quantile(probabilities, noisy=noisy)[:, None]).mean(1)
        assert_allclose(norm.ppf(below).T - norm.ppf(probabilities), 0, atol=0.06)
    gaussian_share = 2 * norm.cdf(-3)
    samples = model.sample(POINTS, 100_000)
    assert np.mean(abs(samples - p.mean) > 3 * p.sd) > 3 * gaussian_share
    assert_allclose((np.cov(samples.T) - p.covariance) / np.outer(p.sd, p.sd), 0, atol=0.05)


def test_the_likeliest_transform_is_chosen_for_each_level():
    low, (x, z) = plane_levels(sizes=(75, 30))
    model = mf.fit([low, (x, np.exp(2 * z))], preset=None, output_transform="auto")
    assert [level.output_transform for level in model.structure] == ["none", "log"]
    with pytest.raises(ValueError, match=r"Row 30 of level 1 has the output -1, .* refit=True"):
        model.update(POINTS[0], -1.0, refit=False)
    assert model.update(POINTS[0], -1.0).structure[1].output_transform == "none"


def test_the_nonlinear_link_has_the_moments_that_monte_carlo_gives():
    (x_low, z_low), (x, _) = plane_levels(noise=0.2)
    z = plane_low(x) ** 2 + 0.02 * np.cos(99 * x[:, 0])
    model = mf.fit([(x_low, z_low), (x, z)], link="nonlinear", **PLAIN | PLUGIN)
    top, both, n = estimate(model, 1), np.vstack([x, POINTS]), len(x)
    low = Dense([(x_low, z_low)], model.params[:1])
    mean, covariance = low.mean(both, 0), low.covariance(both, 0, both, 0)
    paths = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000, method="eigh")
    paths = np.vstack([paths, 2 * mean - paths])
    link = np.exp(-((top["link"] * (paths[:, :, None] - paths[:, None])) ** 2) / 2).mean(0)
    rho = top["scaling_coefs"][0]
    prior_mean = rho * mean + top["trend_coefs"][0]
    of_link = {
        "variance": top["link_variance"],
        "length_scales": top["length_scales"] / top["link_inputs"],
    }
    prior = rho**2 * covariance + gaussian(top, both, both) + gaussian(of_link, both, both) * link
    observed = prior[:n, :n] + top["noise_variance"] * np.eye(n)
    shift, expected = kriged(observed, prior[:n, n:], prior[n:, n:], z - prior_mean[:n])
    p = model.predict(POINTS, covariance=True)
    assert_allclose((p.mean - prior_mean[n:] - shift) / p.sd, 0, atol=0.1)
    assert_allclose(p.covariance, expected, atol=0.05 * p.variance.max())
    assert_samples_match(model, POINTS, tolerance=0.25)  # the link sees 64 samples of level 0
    assert top["link"] > 0.3 and model.structure[1].nonlinear == 1


def test_inherited_roughness_is_a_white_process_in_the_level_below():
    x_low, z_low = plane_levels(noise=0.3)[0]
    x, z = x_low[:14], 1.5 * z_low[:14] + x_low[:14, 1] + 0.02 * np.cos(99 * x_low[:14, 0])
    model = mf.fit([(x_low, z_low), (x, z)], roughness=True, **PLAIN | PLUGIN)
    share, noise = model.structure[1].roughness, model.params[0].noise_variance

    class Rough(Dense):
        def prior(self, a, i, b, j):
            weights = np.outer(self.weight(a, 0, i), self.weight(b, 0, j))
            return super().prior(a, i, b, j) + weights * share * noise * (cdist(a, b) == 0)

    params = [model.params[0]._replace(noise_variance=(1 - share) * noise), model.params[1]]
    dense, new = Rough([(x_low, z_low), (x, z)], params), np.vstack([x_low[14:19], POINTS[:4]])
    p = model.predict(new, covariance=True)
    assert_allclose(p.mean, dense.mean(new, 1), atol=1e-5)
    assert_allclose(p.covariance, dense.covariance(new, 1, new, 1), atol=1e-6)
    assert_allclose(model.log_likelihood, dense.log_likelihood(), rtol=1e-5)
    values = assert_samples_match(model, np.vstack([new, new[:1]]))
    assert_allclose(values[:, 0], values[:, -1], atol=1e-9)
    assert share > 0.9 and p.sd[:5].max() < p.sd[5:].min() / 3

    unrelated = 1.5 * plane_low(x) + 0.02 * np.cos(99 * x[:, 0])
    assert (
        mf.fit([(x_low, z_low), (x, unrelated)], preset=None, roughness=True).structure[1].roughness
        == 0
    )


@pytest.fixture(scope="module")
def replicated():
    """Noise that grows tenfold along the first input, and one to eight replicates."""
    rng = np.random.default_rng(0)
    x = rng.permutation(np.repeat(plane_levels()[0][0], rng.integers(1, 9, 75), axis=0))
    return x, plane_low(x) + 0.03 * 10 ** x[:, 0] * rng.normal(size=len(x))


def test_varying_noise_is_recovered_and_replicates_reduce_exactly(replicated):
    x, z = replicated
    model = mf.fit([(x, z)], varying_noise=True, **PLAIN | PLUGIN)
    p, noise = model.predict(POINTS, covariance=True), model.predict(x).noise_variance
    assert_allclose(np.sqrt(p.noise_variance), 0.03 * 10 ** POINTS[:, 0], rtol=0.3)
    dense = Dense([(x, z)], [model.params[0]._replace(noise_variance=noise)])
    assert_allclose(p.mean, dense.mean(POINTS, 0), atol=1e-6)
    assert_allclose(p.covariance, dense.covariance(POINTS, 0, POINTS, 0), atol=1e-8)
    reported = model.log_likelihood, model.reports[0].log_likelihood
    assert_allclose(reported, dense.log_likelihood(), rtol=1e-6)
    assert f"{len(x)} rows at 75 inputs" in str(model)

    check, is_twin = model.leave_one_out(), (x == x[0]).all(1)
    rest = Dense(
        [(x[~is_twin], z[~is_twin])], [model.params[0]._replace(noise_variance=noise[~is_twin])]
    )
    assert_allclose(check.mean[is_twin], rest.mean(x[:1], 0)[0], atol=1e-6)
    assert_allclose(check.variance[0], rest.covariance(x[:1], 0, x[:1], 0) + noise[0], rtol=1e-5)


def test_the_level_below_informs_the_noise_above(replicated):
    x = plane_levels()[1][0]
    z = plane_high(x) + 0.02 * 10 ** x[:, 0] * np.random.default_rng(1).normal(size=14)
    model = mf.fit([replicated, (x, z)], preset=None, varying_noise=True)
    quiet, loud = np.sqrt(model.predict([[0.1, 0.5], [0.9, 0.5]]).noise_variance)
    assert 3 < loud / quiet < 12


@pytest.mark.parametrize("wrong", [(10.0, -7.0), (1e20, 1e20)], ids=["wild", "sentinels"])
def test_bad_rows_are_listed_and_the_fit_is_that_of_the_others(wrong):
    (x, z), high = plane_levels()
    spoiled = z.copy()
    spoiled[[7, 31]] += wrong
    model = mf.fit([(x, spoiled), high], robust=True, **PLAIN | PLUGIN)
    assert [level.bad_rows for level in model.structure] == [(7, 31), ()]
    assert "Rows 7 and 31 of level 0 look wrong" in str(model) and len(model.levels[0].z) == 75
    others = np.delete(x, [7, 31], axis=0), np.delete(z, [7, 31])
    assert_allclose(
        model.predict_mean(POINTS), Dense([others, high], model.params).mean(POINTS, 1), atol=1e-5
    )
    assert mf.fit([(x, z), high], robust=True, **PLAIN | PLUGIN).structure[0].bad_rows == ()


@pytest.mark.parametrize(("row", "seed"), [(3, 0), (3, 1), (5, 2), (5, 3), (8, 4)])
def test_a_bad_row_among_few_costly_ones_is_found(row, seed):
    low, (x, z) = plane_levels()
    model = mf.fit([low, (x, z + 5 * (np.arange(14) == row))], preset=None, robust=True, seed=seed)
    check = model.leave_one_out()
    assert model.structure[1].bad_rows == (row,)
    assert check.q2 > 0.9 and "13 top-level" in str(check)
    assert abs(check.mean[row] - z[row]) < 3 * np.sqrt(check.variance[row]) < 1


@pytest.mark.filterwarnings("ignore:Level 1 has 3 rows")
def test_a_level_too_small_to_show_bad_rows_keeps_them_all():
    low, (x, z) = plane_levels()
    assert mf.fit([low, (x[:3], z[:3])], preset=None, robust=True).structure[1].bad_rows == ()


def test_quantiles_are_those_of_the_mixture_over_the_draws():
    x, z = plane_levels()[1]
    model = mf.fit([(x, z)], preset=None, robust=True, trend="zero")
    draws, means, variances = model._state.fitted[0].draws, [], []
    for i in range(64):
        draw = {name: values[i] for name, values in draws.items()}
        covariance = gaussian(draw, x, x) + draw["noise_variance"] * np.eye(14)
        mean, joint = kriged(covariance, gaussian(draw, x, POINTS), draw["variance"], z)
        means.append(mean)
        variances.append(joint.diagonal() + draw["noise_variance"])
    probabilities, p = [1e-4, 0.3, 0.975], model.predict(POINTS)
    reached = norm.cdf(p.quantile(probabilities, noisy=True)[:, None], means, np.sqrt(variances))
    assert_allclose(reached.mean(1).T, [probabilities] * 9, rtol=1e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        p.quantile([0.5, 1.0])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"link": "nonlinear", "method": "coupled"}, "no joint Gaussian likelihood"),
        ({"warp": True, "method": "coupled"}, "method='recursive'"),
        ({"warp": True, "preset": "paper"}, "paper's EM"),
        ({"varying_noise": True, "noise": 0.1}, "level 0 is given"),
        ({"roughness": True}, "shares no input"),
        ({"roughness": True, "n_inducing": 20}, "inducing points"),
        ({"output_transform": "log"}, r"Row \d+ of level 0 .* has no log"),
        ({"output_transform": "exp"}, "choose from"),
        ({"warp": "yes"}, "True, False or None"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, reason):
    with pytest.raises(ValueError, match=reason):
        mf.fit(plane_levels(), **PLAIN | options)
