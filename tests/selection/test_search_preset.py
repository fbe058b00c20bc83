"""The model that suits a search: its one-sided logarithm, its priors and its warm start."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmfgp as mf
from jaxmfgp._estimation import smc
from jaxmfgp._math.output_transforms import OutputTransform
from jaxmfgp._runtime.scheduler import run_all
from tests.support import PLAIN, POINTS, plane_high, plane_levels

SMALL = (28, 8)


@given(st.lists(st.integers(-1000, 1000), min_size=1, max_size=9), st.sampled_from([1, -1]))
def test_the_one_sided_logarithm_has_its_inverse_and_slopes_everywhere(values, side):
    z = np.array(values) / 7
    transform = OutputTransform.suited_to("log_above" if side > 0 else "log_below", z)
    at, step = np.r_[z + 0.013, -500, 500], 1e-6
    w = transform.forward(at)
    assert_allclose(transform.inverse(w), at, atol=1e-7)
    assert_allclose((transform.forward(at + step) - w) / step, transform.slope(at), rtol=1e-2)
    assert_allclose(transform.inverse_slope(w) * transform.slope(at), 1)
    is_good = side * (at - np.median(z)) <= 0
    assert_allclose(w[is_good], at[is_good], atol=1e-9)


def test_a_distance_of_u_scales_beyond_the_median_becomes_its_logarithm():
    transform = OutputTransform.suited_to("log_above", np.array([1.0, 3, 23]))
    assert_allclose(transform.forward(np.array([23.0])), 3 + 2 * np.log(11))
    assert_allclose(transform.forward_limits(np.array([-np.inf, 2])), [-np.inf, 2])


def test_a_few_huge_outputs_do_not_set_the_scale():
    z = np.r_[np.arange(9.0), 1e30]
    assert np.ptp(OutputTransform.suited_to("log_above", z).forward(z)) < 400


@pytest.fixture(scope="module")
def skewed():
    levels = [(x, np.exp(2 * z)) for x, z in plane_levels(sizes=SMALL, noise=0)]
    return levels, mf.fit(levels, preset="search", output_transform="log_above", n_draws=16)


def test_its_model_mirrors_saves_and_says_what_it_did(skewed, tmp_path):
    levels, model = skewed
    model.save(tmp_path / "model.npz")
    p = model.predict(POINTS)
    for copy in mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(copy.predict(POINTS).interval(), p.interval())
    assert "search preset" in str(model) and "upper half's logarithm" in str(model)
    assert model.structure[0].kernel == "matern52"
    truth, (lower, upper) = np.exp(2 * plane_high(POINTS)), p.interval()
    assert ((lower < truth) & (truth < upper)).mean() > 0.75
    options = {"preset": "search", "output_transform": "log_below", "n_draws": 16}
    mirrored = mf.fit([(x, -z) for x, z in levels], **PLAIN | options).predict(POINTS)
    assert_allclose([-mirrored.mean, mirrored.sd], [p.mean, p.sd], rtol=1e-4)


def test_updates_that_start_from_the_last_draws_agree_with_a_fresh_fit(skewed):
    (low, (x, z)), options = skewed[0], {"output_transform": "auto_above", "n_draws": 16}
    model = mf.fit([low, (x, z)], preset="search", **options)
    new = np.random.default_rng(3).random((6, 2))
    for point in new:
        model = model.update([point], np.exp(2 * plane_high(point[None])))
    top = np.vstack([x, new]), np.r_[z, np.exp(2 * plane_high(new))]
    fresh = mf.fit([low, top], preset="search", **options)
    warm, fresh = model.predict(POINTS), fresh.predict(POINTS)
    assert (np.abs(warm.mean - fresh.mean) < 1.5 * fresh.sd).all()
    assert_allclose(np.log(warm.sd), np.log(fresh.sd), atol=1)  # level 0 has only four draws


def test_warm_moves_reach_the_posterior_and_stay_there():
    """A standard normal prior and a likelihood of N(2, 1/4) give N(1.6, 1/5)."""

    def log_likelihood(particles):
        return -2 * (particles[:, 0] - 2) ** 2
        yield

    rng = np.random.default_rng(0)
    particles = rng.normal(size=(4000, 2))
    for _ in range(30):
        (particles,) = run_all([smc.moved(log_likelihood, particles, rng)])
    assert_allclose([particles.mean(0), particles.var(0)], [[1.6, 0], [0.2, 1]], atol=0.06)


def test_the_users_priors_replace_its_own(skewed):
    priors = mf.Priors(length_scale=0.9, length_scale_width=0.01, rho=-1, rho_width=0.01)
    model = mf.fit(skewed[0], preset="search", priors=priors, n_draws=16, output_transform="none")
    assert_allclose(
        [*model.params[1].length_scales, *model.params[1].scaling_coefs], [0.9, 0.9, -1], atol=0.1
    )


def test_a_cheap_level_whose_first_rows_look_like_noise_is_not_set_aside():
    rng = np.random.default_rng(0)
    x, z = rng.random((28, 2)), rng.normal(size=28)
    levels = [(x, z), (x[:4], z[:4] + rng.normal(size=4))]
    with pytest.warns(mf.FitWarning) as caught:
        model = mf.fit(levels, preset="search", output_transform="none", n_draws=16)
    assert any("Level 0 looks like pure noise" in str(own.message) for own in caught)
    assert "no sign of depending" not in str(model)
    before, after = model.predict(x[4:]).mean, model.predict(x[4:], level=0).mean
    assert np.corrcoef(before, after)[0, 1] > 0.2
