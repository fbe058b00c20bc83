"""A fit with no options is right, or it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._covariance.warp import Warp
from jaxmfgp._data.screening import decades_spanned, failure_codes
from tests.support import POINTS, plane_high, plane_levels

(X0, Z0), (X1, Z1) = LOW, HIGH = plane_levels()
TEST = np.random.default_rng(9).random((200, 2))
SLOPES = np.array([plane_high(X1 + h) - plane_high(X1) for h in 1e-6 * np.eye(2)]).T / 1e-6


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


def error_of(model, truth=plane_high, x=TEST):
    return np.sqrt(np.mean((model.predict_mean(x) - truth(x)) ** 2))


def coverage_of(model, truth, x=TEST):
    lower, upper = model.predict(x).interval()
    return np.mean((lower <= truth(x)) & (truth(x) <= upper))


@pytest.fixture(scope="module")
def default():
    return mf.fit([LOW, HIGH])


def test_the_default_is_the_automatic_preset_unless_the_structure_must_be_fixed(
    default, plane_model
):
    assert str(default) == str(mf.fit([LOW, HIGH], preset="auto")) != str(plane_model)
    assert str(mf.fit([LOW, HIGH], preset="none")) == str(plane_model)
    coupled = mf.fit([LOW, HIGH], method="coupled")
    assert str(coupled) == str(mf.fit([LOW, HIGH], method="coupled", preset=None))


def test_the_levels_of_a_model_give_that_model_again(default):
    assert str(mf.fit(default.levels)) == str(default)


@pytest.mark.parametrize(
    ("level", "rows", "code"),
    [(1, [3], -999), (1, [*range(8)], 9999.9), (0, [2, 5], 1e99), (0, [*range(45)], -1e6)],
)
def test_codes_for_failure_get_no_weight_however_many_or_large(level, rows, code):
    levels = [LOW, HIGH]
    levels[level] = levels[level][0], changed(levels[level][1], rows, code)
    model = mf.fit(levels)
    assert model.structure[level].bad_rows == tuple(rows)
    assert error_of(model) < 0.25


@pytest.mark.parametrize(
    ("values", "rows"),
    [
        ([0.3, 1.2, -999, 0.8], [2]),
        ([0.3, 1.2, 3.4028e38, 0.8], [2]),
        ([10, 200, -999, 350], [2]),
        ([0.003, -0.004, 0.001, 0.9], []),  # a peak
        (10.0 ** np.arange(7), []),
        ([950, 999, 1020, 870], []),
        ([1e19, 3e19, 2.5e20], []),
    ],
)
def test_a_code_must_look_like_one_and_lie_far_off(values, rows):
    assert failure_codes(np.array(values)).tolist() == rows


def test_too_few_rows_without_a_code_are_refused():
    with pytest.raises(ValueError, match=r"Level 1 has only 2 rows without a code.*-999 in row 2"):
        mf.fit([LOW, (X1, changed(Z1, np.s_[2:], -999))])


@pytest.mark.parametrize("value", [-999, 9])
def test_an_update_at_the_same_parameters_gives_a_wrong_row_no_weight(default, value):
    with pytest.warns(mf.FitWarning, match="Row 14 of level 1 looks wrong"):
        updated = default.update([0.5, 0.5], value, refit=False)
    assert updated.structure[1].bad_rows == (14,)
    assert_allclose(updated.predict_mean(POINTS), default.predict_mean(POINTS), atol=1e-6)


def test_a_code_does_not_end_a_search_by_inflating_the_spread():
    model = mf.fit([LOW, (X1, changed(Z1, 3, 1e30))])
    assert mf.suggest(model, candidates=TEST, costs=(1, 10)).gain_per_cost.max() > 0  # no warning


@pytest.mark.parametrize("code", [-999, 1e30, 47.3])
def test_a_stray_input_is_refused_by_fit_and_by_update(default, code):
    with pytest.raises(ValueError, match=r"row 2 of level 1, the input x1 is .*robust=False"):
        mf.fit([LOW, (changed(X1, (2, 1), code), Z1)])
    for refit in (True, False):
        with pytest.raises(ValueError, match="row 14 of level 1, the input x0 is"):
            default.update([code, 0.5], 1.0, refit=refit)


def test_a_far_input_is_kept_on_request_or_if_its_values_are_skewed():
    assert not mf.fit([(changed(X1, (2, 1), 47.3), Z1)], robust=False).structure[0].bad_rows
    doses = np.c_[X1[:, 0], np.r_[np.geomspace(1e-3, 1, 13), 20]]
    assert not mf.fit([(doses, np.sin(X1[:, 0]))]).structure[0].bad_rows


def test_a_field_refuses_a_code():
    curves = [(x, np.sin(z[:, None] + np.linspace(0, 3, 80))) for x, z in (LOW, HIGH)]
    curves[1][1][3, 7] = -999
    with pytest.raises(ValueError, match="-999 in row 3, column 7 of level 1"):
        mf.fit(curves)


@pytest.mark.slow
def test_a_level_with_gradients_sets_wrong_rows_aside_and_refuses_a_wrong_sign():
    for z, slopes in [(changed(Z1, 3, 30), SLOPES), (Z1, changed(SLOPES, (3, 1), -999))]:
        model = mf.fit([LOW, mf.Level(X1, z, gradients=slopes)])
        assert model.structure[1].bad_rows == (3,) and error_of(model) < 0.1
    with pytest.raises(ValueError, match="gradients of level 1 contradict its values"):
        mf.fit([LOW, mf.Level(X1, Z1, gradients=-SLOPES)])


def test_a_table_that_was_pasted_twice_is_refused():
    with pytest.raises(ValueError, match=r"Every row of level 1 has an exact copy.*noise=0"):
        mf.fit([LOW, (np.tile(X1, (2, 1)), np.tile(Z1, 2))])


def test_copies_count_once_under_a_known_noise_too(tmp_path):
    rows = np.r_[0:14, 0:9, 0:9]
    once, copied = (mf.fit([(X1[r], Z1[r])], noise=0.05**2) for r in (slice(None), rows))
    copied.save(tmp_path / "model.npz")
    for model in (copied, mf.load(tmp_path / "model.npz")):
        assert_allclose(model.predict(POINTS).sd, once.predict(POINTS).sd, rtol=0.02)


def decaying(x):
    return 10 ** (-4 * x[:, 0] + 0.5 * x[:, 1])


def test_outputs_over_decades_stay_positive_also_with_a_known_noise():
    z = decaying(X1) * np.exp(np.random.default_rng(0).normal(0, 0.05, 14))
    for noise in ("estimate", (0.05 * z) ** 2):
        model = mf.fit([(X1, z)], noise=noise)
        assert model.structure[0].output_transform == "log"
        assert model.predict(TEST).interval()[0].min() > 0
    with pytest.raises(ValueError, match=r"chose to model that level's logarithm.*refit=True"):
        model.update([0.5, 0.5], -1.0, noise=1e-4, refit=False)


def test_priors_are_in_the_users_units_under_a_transform():
    rng = np.random.default_rng(0)
    low, high = (
        factor * decaying(x) * np.exp(rng.normal(0, 0.02, len(x)))
        for factor, x in ((1e3, X0), (5e3, X1))
    )
    noise, amplitude = 0.02 * np.median(high), 0.1 * high.std()
    priors = mf.Priors(
        noise_sd=noise,
        noise_sd_width=0.01,
        amplitude=amplitude,
        amplitude_width=0.01,
        rho=5,
        rho_width=0.01,
    )
    model = mf.fit([(X0, low), mf.Level(X1, high, priors=priors)], output_transform="log")
    top = model.params[1]  # a factor of 5 is a slope of 1 between the logarithms
    assert top.scaling_coefs[0] == pytest.approx(1, abs=0.03)
    assert top.noise_variance**0.5 == pytest.approx(0.02, rel=0.1)
    assert top.variance**0.5 == pytest.approx(0.1 * np.log(high).std(), rel=0.05)
    assert model.levels[1].priors == priors


@pytest.mark.parametrize(
    ("values", "decades"),
    [(10.0 ** np.arange(-8, -1, 2), 6), ([0, 0.01, 0.1, 1, 10], 3), (np.linspace(1e-4, 1, 14), 0)],
)
def test_values_span_decades_only_if_they_are_spread_that_way(values, decades):
    assert decades_spanned(np.array(values)) == pytest.approx(decades)


def test_few_rows_take_inputs_over_decades_as_logarithms_unless_the_response_is_linear():
    def smooth(x):
        return np.cos(0.5 * np.log10(x[:, 0])) + np.cos(0.6 * np.log10(x[:, 1]))

    x, new = 10 ** (6 * X1), 10 ** (6 * TEST)
    by_hand = mf.fit([(X1, smooth(x))]).predict_mean(TEST)
    assert_allclose(mf.fit([(x, smooth(x))]).predict_mean(new), by_hand, atol=0.05)
    assert not mf.fit([(x, x[:, 0] - x[:, 1])]).structure[0].warped_inputs


@pytest.mark.parametrize("count", [2, 3])
def test_intervals_widen_between_the_few_values_of_an_input(count, tmp_path):
    def truth(x):
        return np.sin(3 * x[:, 0]) + x[:, 1] ** 2

    x = np.c_[X0[:, 0], np.arange(75) % count / (count - 1)]
    mf.fit([(x, truth(x) + np.random.default_rng(0).normal(0, 0.02, 75))]).save(tmp_path / "m.npz")
    model = mf.load(tmp_path / "m.npz")
    assert coverage_of(model, truth) > 0.85 and model.predict(x).sd.max() < 0.03
    assert f"x1 takes only {count} values" in str(model)


@pytest.mark.parametrize("strength", [np.log(1000), 8.0, 12.0])
def test_a_steep_warp_goes_on_below_the_rows_as_the_inputs_logarithm(strength, x64):
    x, lower, span = np.geomspace(1e-6, 1e-4, 9)[:, None], np.array([1e-4]), np.array([0.0999])
    params = {"input_lower": lower, "input_range": span, "warps": np.array([strength])}
    slope_at_the_edge = np.expm1(strength) / strength / span
    wanted = slope_at_the_edge * lower * np.log(x / lower)
    assert_allclose(Warp((0,)).on_unit_cube(params, x), wanted, atol=1e-9)
