"""Cases in which a flexible model can go badly wrong without a word, and the preset must not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import jaxmfgp as mf
from benchmarks import families
from jaxmfgp._cli.main import main
from tests.support import plane_levels, plane_low

pytestmark = pytest.mark.slow

TEST = qmc.LatinHypercube(2, rng=99).random(200)


def design(seed):
    """All one-level cases have 44 rows of two inputs, so that they share their programs."""
    return qmc.LatinHypercube(2, rng=seed).random(44)


def partly_covered(seed):
    """Costly rows that end at 0.65 of the second input, where a steep rise has only begun."""

    def low(x):
        return 0.1 + (0.1 + x[:, 1] * (1 + 0.5 * x[:, 0])) ** 2

    def high(x):
        return 0.3 + 1.1 * low(x) + 0.2 * np.logaddexp(0, 20 * x[:, 1] - 9) * (1 + x[:, 0])

    (x_low, _), (x, _) = plane_levels(seed)
    x = x * [1, 0.65]
    noise = np.random.default_rng(seed).normal(0, 0.01, len(x))
    return [(x_low, low(x_low)), (x, high(x) + noise)], high(TEST)


@pytest.mark.parametrize("seed", range(4))
def test_costly_rows_on_part_of_the_range_do_not_make_the_rest_explode(seed):
    levels, truth = partly_covered(seed)
    p = mf.fit(levels, preset="auto").predict(TEST)
    assert mf.metrics.q2(truth, p.mean) > 0.8 and p.mean.max() < 1.5 * truth.max()


def test_a_prediction_says_how_far_it_lies_beyond_the_levels_rows(plane_model, tmp_path, capsys):
    x = plane_model.levels[1].x
    lower, span = x.min(0), np.ptp(x, axis=0)
    points = lower + span * np.array([[0.5, 0.5], [1, 0], [1.2, -0.7], [3, 0.5]])
    assert_allclose(plane_model.predict(points).extrapolation, [0, 0, 0.7, 2], atol=1e-12)
    cheap = plane_model.levels[0].x
    assert not plane_model.predict(cheap, level=0).extrapolation.any()
    assert plane_model.predict(cheap).extrapolation.any()

    plane_model.save(tmp_path / "model.npz")
    np.savetxt(tmp_path / "points.csv", points, delimiter=",")
    assert main(["predict", str(tmp_path / "model.npz"), str(tmp_path / "points.csv")]) == 0
    assert "2 of 4 points" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(3))
def test_a_regime_of_zeros_is_signal(seed):
    x = design(seed)
    z = families.switched(x)
    model = mf.fit([(x, z)], preset="auto")
    assert not model.structure[0].bad_rows
    assert abs(model.predict_mean(x[z == 0])).mean() < 0.1 * z.max()
    assert mf.metrics.q2(families.switched(TEST), model.predict_mean(TEST)) > 0.6


def with_three_high_rows(seed, places):
    x = np.vstack([design(seed)[:41], places])
    z = 0.3 * plane_low(x) + np.random.default_rng(seed).normal(0, 0.01, len(x))
    z[41:] += [1.9, 1.7, 2.0]
    return mf.fit([(x, z)], preset="auto")


@pytest.mark.parametrize("seed", range(2))
def test_high_rows_are_a_peak_if_they_are_neighbours_and_outliers_if_not(seed):
    together = [[0.31, 0.7], [0.32, 0.69], [0.3, 0.685]]
    peak = with_three_high_rows(seed, together)
    assert not peak.structure[0].bad_rows and peak.predict_mean(together).mean() > 1.3
    apart = with_three_high_rows(seed, [[0.3, 0.7], [0.8, 0.2], [0.2, 0.3]])
    assert apart.structure[0].bad_rows == (41, 42, 43)


@pytest.mark.parametrize("seed", range(6))
def test_a_narrow_peak_that_four_rows_agree_on_is_not_a_patch_of_noise(seed):
    near = [0.62, 0.37] + np.array([[10, -10], [15, -10], [0, -5], [10, 2]]) / 1000
    x = np.vstack([design(seed)[:40], near])
    peak = 2 * np.exp(-((x - [0.62, 0.37]) ** 2).sum(1) / 0.002)
    z = (
        peak
        + np.sin(3 * x[:, 0]) / 2
        + x[:, 1] / 3
        + np.random.default_rng(seed).normal(0, 0.01, 44)
    )
    assert_allclose(mf.fit([(x, z)], preset="auto").predict_mean(near), z[40:], atol=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_noise_that_does_vary_is_still_found(seed):
    x = design(seed)
    z = plane_low(x) + (0.01 + 0.4 * x[:, 0] ** 3) * np.random.default_rng(seed).normal(size=44)
    assert mf.fit([(x, z)], preset="auto").structure[0].varying_noise


@pytest.mark.parametrize("seed", range(3))
def test_a_cluster_of_failure_codes_is_left_out_without_its_sound_neighbours(seed):
    x = design(seed)
    failed = np.sort(np.argsort(x.sum(1))[:3])
    z = plane_low(x) + np.random.default_rng(0).normal(0, 0.01, len(x))
    z[failed] = -999
    assert mf.fit([(x, z)], preset="auto").structure[0].bad_rows == tuple(failed)


@pytest.mark.parametrize("response", [np.log, lambda a: 50 / np.sqrt(a)])
def test_beyond_a_warped_input_the_intervals_widen_enough_to_hold_the_truth(response):
    def truth(x):
        return response(x[:, 0]) + x[:, 1]

    x = design(0)
    x[:, 0] = 300 ** x[:, 0]
    model = mf.fit([(x, truth(x) + np.random.default_rng(0).normal(0, 0.02, 44))], preset="auto")
    assert 0 in model.structure[0].warped_inputs
    beyond = np.c_[450 + 450 * TEST[:, 0], TEST[:, 1]]
    lower, upper = model.predict(beyond).interval()
    assert np.mean((lower < truth(beyond)) & (truth(beyond) < upper)) > 0.9


def test_few_rows_do_not_pay_for_warps_of_many_inputs():
    """With a warp for each input, these 30 rows are fitted exactly, and the intervals hold 4%."""
    rng = np.random.default_rng(11)
    slopes = rng.normal(size=14) / 2
    x, test = rng.random((30, 14)), rng.random((200, 14))
    z, truth = (abs((a - 0.5) @ slopes + 0.3) + (a - 0.5) @ slopes[::-1] for a in (x, test))
    model = mf.fit([(x, z)], preset="auto")
    assert not model.structure[0].warped_inputs
    assert mf.metrics.score(model.predict(test), truth).picp > 0.8


@pytest.mark.parametrize("codes", [[9999] * 3, [-999] * 2, [-999, 9999, 9999]])
@pytest.mark.parametrize("n", [15, 44])
def test_a_few_failure_codes_do_not_hide_each_other(codes, n):
    x = design(1)[:n]
    z = plane_low(x) + np.random.default_rng(1).normal(0, 0.05, n)
    z[: len(codes)] = codes
    model = mf.fit([(x, z)], preset="auto")
    assert sorted(model._state.top.data.outliers) == [*range(len(codes))]
    assert np.sqrt(np.mean((model.predict(TEST).mean - plane_low(TEST)) ** 2)) < 0.35


@pytest.mark.filterwarnings("ignore::jaxmfgp.FitWarning")
def test_a_peak_that_its_neighbours_confirm_stays():
    x = design(1)
    x[:3] = [0.5, 0.5] + 0.01 * np.array([[0, 0], [1, 0], [0, 1]])
    z = plane_low(x) + 60 * np.exp(-(((x - 0.5) / 0.03) ** 2).sum(1))
    assert_allclose(mf.fit([(x, z)], preset="auto").predict(x[:3]).mean, z[:3], rtol=0.2)
