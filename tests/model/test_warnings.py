"""No bad fit without a word, and no word about a sound one: other tests fail on any warning."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from tests.support import POINTS, plane_levels, plane_low

(X0, Z0), (X1, Z1) = LOW, HIGH = plane_levels()
NOISE = np.random.default_rng(3).normal(size=75)
TEST = np.random.default_rng(9).random((200, 2))
STRIPES = np.c_[X0[:, 0], X0[:, 1].round() / 2 + X0[:, 0].round() / 2]


def with_rows(array, rows, value):
    array = array.copy()
    array[rows] = value
    return array


def stretched(x):
    return np.c_[x[:, 0], 10 ** (4 * x[:, 1])]


CASES = {
    "Row 7 of level 0 looks wrong.*robust=True": [(X0, with_rows(Z0, 7, 4)), HIGH],
    "Rows 3 and 9 of level 0 look wrong.*-999": [(X0, with_rows(Z0, [3, 9], -999)), HIGH],
    "Rows 0, 1, .* and 15 more of level 0": [(X0, with_rows(Z0, np.s_[:25], 1e20)), HIGH],
    "Row 5 of level 1 looks wrong": [LOW, (X1, with_rows(Z1, 5, 9))],
    "row 2 of level 1, the input x1 is -999": [LOW, (with_rows(X1, (2, 1), -999), Z1)],
    "outputs of level 0 span 3 decades.*'log'": [(X0, np.exp(5 * Z0))],
    "input x1 spans 4 decades.*warp=True": [(stretched(X0), Z0)],
    "level 0 contradict the model.*default preset": [(X0, plane_low(X0) + NOISE * X0[:, 0] ** 3)],
    "level 0 contradict.*noise that you gave": [
        mf.Level(X0[np.arange(75) % 25], Z0[np.arange(75) % 25] + NOISE / 9, noise=1e-4)
    ],
    "Level 1 has 7 exact copies.*row 7 of row 0": [LOW, (X1[[*range(7)] * 2], Z1[[*range(7)] * 2])],
    "x1 takes only 3 values": [(STRIPES, plane_low(STRIPES) + 0.05 * NOISE)],
}


@pytest.mark.parametrize("message", CASES)
def test_each_fault_is_named(message):
    with pytest.warns(mf.FitWarning) as caught:
        model = mf.fit(CASES[message], preset=None)
    assert any(re.search(message, str(warning.message)) for warning in caught), str(model)


@pytest.mark.filterwarnings("ignore:The leave-one-out", "ignore:Row")
def test_a_choice_that_the_user_has_made_is_not_questioned():
    model = mf.fit(
        [(stretched(X0), np.exp(5 * Z0))], preset=None, warp=False, output_transform="none"
    )
    assert "decades" not in str(model)


@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_below_costs_nothing(seed):
    high = plane_levels(seed, noise=0.02)[1]
    with pytest.warns(mf.FitWarning, match="Level 0 looks like pure noise"):
        fused = mf.fit([(X0, np.random.default_rng(seed).normal(size=75)), high], preset=None)
    p, alone = fused.predict(TEST), mf.fit([high], preset=None).predict(TEST)
    assert_allclose((p.mean - alone.mean) / alone.sd, 0, atol=0.3)  # the two samplers' own error
    assert np.mean(p.sd / alone.sd) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0.002, 0.01])
def test_one_wrong_row_among_few_is_named_though_the_fit_bends_to_it(seed, noise):
    low, (x, z) = plane_levels(seed, sizes=(75, 15), noise=noise)
    levels = [low, (x, z + 200 * noise * (np.arange(15) == 5))]
    with pytest.warns(mf.FitWarning, match="Row 5 of level 1 looks wrong"):
        mf.fit(levels, preset=None)
    if seed == 0:
        assert mf.fit(levels, preset="auto").structure[1].bad_rows == (5,)


def test_copies_are_left_out_together():
    rows = [*range(10), 0, 0, 4, 7]
    levels, params = (
        [(X1[rows], Z1[rows])],
        [mf.Params(np.array([0.4, 0.6]), 1.0, 0.01, np.ones(1))],
    )
    check = mf.Model.from_params(levels, params).leave_one_out()
    for i, row in enumerate(rows):
        others = [r for r in rows if r != row]
        p = mf.Model.from_params([(X1[others], Z1[others])], params).predict(X1[[row]])
        assert_allclose([check.mean[i], check.variance[i]], [*p.mean, *p.variance + 0.01], 1e-6)


def test_the_preset_counts_copies_once():
    once, twice = (mf.fit([(np.tile(X0, (k, 1)), np.tile(Z0, k))], robust=True) for k in (1, 2))
    assert_allclose(twice.predict(POINTS).interval(), once.predict(POINTS).interval(), atol=1e-3)
    assert "copies of rows, which count once" in str(twice)
