"""Inputs that have broken other Gaussian-process libraries."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmfgp as mf
from tests.support import GRID, PLAIN, POINTS, plane_high, plane_levels, plane_low

(X0, Z0), (X1, Z1) = LOW, HIGH = plane_levels()
EVERY_ESTIMATOR = pytest.mark.parametrize(
    "options", [{}, {"method": "coupled"}, {"preset": "paper", "n_starts": 4}], ids=str
)


def changed(array, index, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[index] = value
    return array


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_outputs_of_any_scale(factor, plane_model):
    model = mf.fit([(x, factor * z) for x, z in plane_levels()], preset=None)
    p, expected = model.predict(POINTS), plane_model.predict(POINTS)
    assert_allclose(p.mean / factor, expected.mean, atol=1e-6)
    assert_allclose(p.variance / factor**2, expected.variance, rtol=1e-5)
    assert_allclose(model.log_likelihood + 89 * np.log(factor), plane_model.log_likelihood, 1e-4)


def test_inputs_and_levels_of_very_different_scales_and_offsets(plane_model):
    def moved(x):
        return x * [1e-6, 1e7] + [0, 1e9]

    p = mf.fit([(moved(X0), 1e3 * Z0 - 1e7), (moved(X1), Z1 + 1e5)], preset=None).predict(
        moved(POINTS)
    )
    expected = plane_model.predict(POINTS)
    assert_allclose(p.mean - 1e5, expected.mean, atol=1e-4)
    assert_allclose(p.variance, expected.variance, rtol=1e-3)


@EVERY_ESTIMATOR
@pytest.mark.parametrize("gap", [0.0, 1e-10])
def test_repeated_inputs_with_different_outputs(gap, options):
    x = np.vstack([X0[:37], X0[:37] + gap])
    z = plane_low(x) + np.random.default_rng(0).normal(0, 0.05, 74)
    model = mf.fit([(x, z), HIGH], **PLAIN | options)
    assert model.params[0].noise_variance ** 0.5 == pytest.approx(0.05, rel=0.3)
    assert mf.metrics.q2(plane_high(POINTS), model.predict_mean(POINTS)) > 0.9


@EVERY_ESTIMATOR
@pytest.mark.parametrize("everywhere", [True, False])
def test_a_constant_input(everywhere, options):
    x0, x1, points = (changed(x, np.s_[:, 1], 0.5) for x in (X0, X1, POINTS))
    x0 = x0 if everywhere else X0
    levels = [(x0, plane_low(x0) + Z0 - plane_low(X0)), (x1, plane_high(x1) + Z1 - plane_high(X1))]
    assert (
        mf.metrics.q2(plane_high(points), mf.fit(levels, **PLAIN | options).predict_mean(points))
        > 0.9
    )


@EVERY_ESTIMATOR
@pytest.mark.parametrize(("low", "value"), [(Z0, 3.0), (0 * Z0, 0.0), (0 * Z0 + 7, 0.1)])
def test_constant_outputs(low, value, options):
    model = mf.fit([(X0, low), (X1, np.full(14, value))], **PLAIN | options)
    p = model.predict(POINTS)
    assert_allclose([p.mean - value, p.sd], 0, atol=1e-3)
    assert "undefined" in str(model.leave_one_out())


@pytest.mark.parametrize(
    "options", [{}, {"noise": 0.0}, {"noise": 0.0, "preset": "paper"}], ids=str
)
def test_many_noise_free_smooth_points(options):
    low, high = np.linspace(0, 1, 200), np.linspace(0, 1, 80)
    levels = [(low, np.sin(6 * low)), (high, 2 * np.sin(6 * high) + high)]
    p = mf.fit(levels, n_starts=4, **PLAIN | options).predict(GRID / 2)
    assert_allclose(p.mean, 2 * np.sin(3 * GRID) + GRID / 2, atol=1e-3)
    assert p.variance.min() >= 0


def test_flat_and_column_arrays_and_the_same_seed_give_the_same_fit(sine_levels, sine_model):
    levels = [(x.ravel().tolist(), z[:, None]) for x, z in sine_levels]
    assert_array_equal(
        mf.fit(levels, preset=None).predict(GRID).mean, sine_model.predict(GRID[:, None]).mean
    )
    assert (
        mf.fit(levels, preset=None, seed=1).predict(GRID).mean != sine_model.predict(GRID).mean
    ).all()


def test_a_level_with_nothing_to_search():
    model = mf.fit([(np.ones((14, 2)), np.full(14, 2.0))], preset=None, noise=0)
    assert model.converged and model.predict_mean([[1, 1]]) == pytest.approx(2)


def test_a_model_keeps_its_own_copy_of_the_data():
    z = Z1.copy()
    model = mf.fit([(X1, z)], preset=None)
    z[:] = 0
    assert_array_equal(model.levels[0].z, Z1)
    with pytest.raises(ValueError, match="read-only"):
        model.levels[0].z[0] = 1


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([LOW, (X1, changed(Z1, 3, np.nan))], {}, "z of level 1 has 'NaN' in row 3"),
        ([(changed(X0, (5, 1), np.inf), Z0)], {}, "x of level 0 has 'inf' in row 5, column 1"),
        ([(changed(X0, (2, 0), "n/a"), Z0)], {}, "'n/a' in row 2, column 0"),
        ([(X0, np.ma.masked_less(Z0, 0))], {}, "masked"),
        ([(X0, Z0 + 1j)], {}, "complex"),
        ([(X0, 1e200 * Z0)], {}, "units"),
        ([LOW, (X1, Z1[:-1])], {}, "z of level 1 has length 13, not 14"),
        ([LOW, (X1[:, :1], Z1)], {}, "level 1.*number of inputs is 2"),
        ([(X0, X0[..., None])], {}, r"z of level 0 has shape \(75, 2, 1\)"),
        ([LOW, (X1[:6], Z1[:6])], {"trend": "quadratic"}, "Level 1 has too few rows"),
        ([(X1[[0, 1, 2, 0]], Z1[:4])], {"noise": 0}, "Rows 0 and 3 of level 0"),
        ([LOW], {"noise": -1}, "negative"),
        ([LOW, HIGH], {"noise": np.ones(75)}, "noise of level 1 has length 75"),
        ([LOW], {"kernel": "rbf"}, "'gaussian'"),
        ([LOW], {"kernel": lambda a, b, s: a}, "must return"),
        ([LOW], {"trend": lambda x: np.sin(x)}, "jax.numpy"),
        ([LOW], {"method": "em"}, "'recursive', 'coupled'"),
        ([LOW], {"n_starts": 0}, "at least 1"),
        ([LOW], {"priors": mf.Priors(length_scale=[1, 2, 3])}, "1 or 2 length scales"),
        (LOW, {}, r"\[\(x, z\)\]"),
        ([], {}, "cheapest first"),
        ([(np.arange(4e5), np.arange(4e5))], {"approximation": "exact"}, "GB of memory"),
    ],
)
def test_bad_input_is_refused_with_its_cause(levels, options, message):
    with pytest.raises(ValueError, match=message):
        mf.fit(levels, **PLAIN | options)


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([(X1[:10], Z1[:10]), HIGH], {}, "Check the order"),
        ([LOW, (X1[:3], Z1[:3])], {}, "too few to identify"),
        ([(changed(X1, np.s_[:, 1], 2.0), Z1)], {"trend": "linear"}, r"columns \[2\] of its trend"),
    ],
)
def test_doubtful_input_is_warned_about(levels, options, message):
    with pytest.warns(mf.FitWarning, match=message) as caught:
        model = mf.fit(levels, **PLAIN | options)
    assert caught[0].filename == __file__ and "Warning:" in str(model)


def test_dataframes_are_matched_by_name(plane_model):
    low = pd.DataFrame({"span": X0[:, 0], "angle": X0[:, 1], "lift": Z0})
    high = pd.DataFrame({"Angle": X1[:, 1], "span": X1[:, 0], "Lift": Z1})
    model = mf.fit([low, high], preset=None)
    points = pd.DataFrame({"note": "a", "ANGLE": POINTS[:, 1], "span": POINTS[:, 0]})
    assert_array_equal(model.predict(points).mean, plane_model.predict(POINTS).mean)
    assert model.input_names == ("span", "angle") and "length scale angle" in str(model)
    with pytest.raises(ValueError, match="no column 'span'"):
        model.predict(points.drop(columns="span"))
    with pytest.raises(ValueError, match="no column 'extra'"):
        mf.fit([low.assign(extra=X0[:, 0])[["extra", *low]], high], preset=None)
    with pytest.raises(ValueError, match="row 2, column angle"):
        mf.fit([low.assign(angle=changed(X0[:, 1], 2, np.nan))], preset=None)
    with pytest.raises(ValueError, match="different indexes"):
        mf.fit([(low[["span", "angle"]], low["lift"].sort_values())], preset=None)
