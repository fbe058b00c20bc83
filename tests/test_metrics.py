import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from scipy.stats import norm
from sklearn.metrics import r2_score

import jaxmfgp as mf


def test_scores_equal_their_definitions():
    rng, n = np.random.default_rng(0), 200_000
    mean = rng.normal(size=n)
    truth = mean + rng.normal(0, 2, n)
    observed = truth + rng.normal(size=n)
    p = mf.Prediction(mean=mean, variance=np.ones(n), noise_variance=4.0)
    scores = mf.metrics.score(p, observed, truth=truth)
    assert scores.q2 == pytest.approx(r2_score(truth, mean))
    assert_allclose([scores.cicp, scores.picp], [2 * norm.cdf(0.98) - 1, 0.95], atol=0.003)
    assert_allclose([scores.ciw, scores.piw], [3.92, 3.92 * 5**0.5], rtol=1e-4)
    # Intervals half as wide as they should be cover 2 / pi * arctan(1 / 2) on average.
    assert_allclose(
        [scores.iae_ci, scores.iae_pi], [0.5 - 2 / np.pi * np.arctan(0.5), 0], atol=0.003
    )
    assert mf.metrics.score(p, observed).cicp is None


def test_metrics_neither_broadcast_nor_divide_by_zero():
    assert mf.metrics.q2([[1], [2], [3]], [1, 2, 3]) == 1
    assert mf.metrics.coverage([1, 2], [1, 3], [0, 0]) == 0.5
    with pytest.raises(ValueError, match="length 1"):
        mf.metrics.q2([1, 2], [1])
    with pytest.raises(ValueError, match="undefined"):
        mf.metrics.q2([1, 1], [1, 2])


@given(st.integers(1, 40), st.integers(0, 10**6))
def test_designs_are_latin(n, seed):
    bounds = [(0, 1), (-4, 4)]
    plain, maximin = (f(n, bounds, seed=seed) for f in (mf.designs.lhs, mf.designs.maximin_lhs))
    for x in (plain, maximin):
        slices = np.sort(((x - [0, -4]) / [1, 8] * n).astype(int), axis=0)
        assert (slices == np.arange(n)[:, None]).all()
    assert pdist(maximin / [1, 8]).min(initial=9) >= pdist(plain / [1, 8]).min(initial=9)


def test_park_equals_the_papers_formula_and_is_defined_at_zero():
    a, b, c, d = (x := mf.designs.lhs(20, mf.problems.park.bounds)).T
    high = a / 2 * (np.sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * np.exp(1 + np.sin(c))
    low, ours = mf.problems.park.functions
    assert_allclose(ours(x), high)
    corners = np.array([[0.0] * 4, [1.0] * 4])
    assert_allclose([ours(corners), low(corners)], [[0, 25.59], [0.5, 28.25]], atol=0.01)


def test_problems_add_the_stated_noise():
    levels = mf.problems.sine.sample((5000, 5000))
    residuals = [z - f(x) for (x, z), f in zip(levels, mf.problems.sine.functions, strict=True)]
    assert_allclose(np.std(residuals, axis=1), [0.3, 0.1], rtol=0.05)


def test_crps_is_the_integrated_squared_gap_between_the_distribution_functions():
    grid = np.linspace(-20, 20, 400_001)
    expected = np.trapezoid((norm.cdf(grid, 1, 2) - (grid >= 0.3)) ** 2, grid)
    assert mf.metrics.crps([0.3], [1], [4]) == pytest.approx(expected, rel=1e-4)
    assert mf.metrics.crps([0, 2, 5], [1, 2, 3], [0, 0, 0]) == 1
