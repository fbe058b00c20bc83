"""On a nested design, the checks of a fit estimate the error at a new point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from tests.support import Dense, chain_of, plane_high


@pytest.mark.parametrize("digits", [15, 5])
@pytest.mark.parametrize("count", [2, 3])
def test_a_row_leaves_with_its_twins_at_every_level(count, digits):
    levels, params = chain_of(count)
    x, z = levels[-1]
    for lower, _ in levels[:-1]:
        lower[:6] = x[:6].round(digits)  # the other rows have no twins
    model = mf.Model.from_params(levels, params, trend="linear", scaling="linear")
    for keep in (False, True):
        check = model.leave_one_out(keep_cheap_rows=keep)
        for row in range(len(z)):
            gone = [[] if keep or row >= 6 else [row]] * (count - 1) + [[row]]
            rest = [[np.delete(a, g, 0) for a in lv] for lv, g in zip(levels, gone, strict=True)]
            dense, at = Dense(rest, params), (x[[row]], count - 1)
            variance = dense.covariance(*at, *at).item() + params[-1].noise_variance
            expected = [dense.mean(*at).item(), variance]
            assert_allclose([check.mean[row], check.variance[row]], expected, rtol=1e-6)


def test_the_verdict_does_not_count_on_twins():
    """The cheap level has only the top's inputs, so it cannot help at a new point."""
    x = np.random.default_rng(0).random((14, 2))
    z = plane_high(3 * x)
    model = mf.fit([(x, 0.9 * z), (x, z)], preset=None, noise=0)
    assert model.compare_with_high_only().verdict != "helps"
    assert model.compare_with_high_only(keep_cheap_rows=True).q2 > 0.99
