"""Labels are honoured or refused, never ignored, and only a Series names a column."""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import plane_levels

X, Z = plane_levels()[1]
FRAME = pd.DataFrame({"a": X[:, 0], "b": 8 * X[:, 1], "z": Z}).sort_values("a")
INPUTS, NOISE = FRAME[["a", "b"]], pd.Series(np.linspace(0.001, 0.01, 14))


@pytest.fixture(scope="module")
def model():
    return mf.fit([FRAME], preset=None, noise=NOISE)


def test_noise_follows_its_labels(model):
    assert_array_equal(model.levels[0].noise, NOISE.to_numpy()[FRAME.index])
    new = pd.DataFrame({"b": [1, 2], "a": [0.1, 0.2]}, index=["p", "q"])
    noise = pd.Series({"q": 0.2, "p": 0.1})
    assert model.update(new, [0, 0], noise=noise, refit=False).levels[0].noise[-1] == 0.2
    with pytest.raises(ValueError, match="x and noise of level 0 have different indexes"):
        mf.fit([FRAME], preset=None, noise=NOISE.set_axis(range(1, 15)))


def test_parameters_and_priors_follow_their_labels():
    scales = pd.Series({"b": 4.0, "a": 0.5})
    given = mf.Model.from_params([FRAME], [mf.Params(scales, 1.0, NOISE, [0.0])])
    assert given.params[0].length_scales.tolist() == [0.5, 4]
    assert_array_equal(given.levels[0].noise, NOISE.to_numpy()[FRAME.index])
    for labelled in (scales, scales.to_dict()):
        priors = pickle.loads(pickle.dumps(mf.Priors(length_scale=labelled)))
        assert mf.fit([FRAME], preset=None, priors=priors).levels[0].priors.length_scale == (0.5, 4)
    with pytest.raises(ValueError, match="length_scale has no column 'a'"):
        mf.fit([FRAME], preset=None, priors=mf.Priors(length_scale=scales.rename({"a": "c"})))


def test_bounds_and_points_follow_their_labels(model):
    box, expected = {"b": [2, 8], "a": [0, 1]}, mf.suggest(model, bounds=[(0, 1), (2, 8)]).x
    for bounds in (box, pd.DataFrame(box), pd.DataFrame(box).T):
        assert_array_equal(mf.suggest(model, bounds=bounds).x, expected)
    with pytest.raises(ValueError, match="bounds has no column 'a'"):
        mf.suggest(model, bounds=pd.DataFrame(box).T.rename({"a": "c"}))
    point = pd.Series({"b": 5.0, "a": 0.5})
    assert model.update(point, 0, noise=1, refit=False).levels[0].x[-1].tolist() == [0.5, 5]
    ax = plots.fit_slice(model, along="a", at=point, bounds=(0, 1), ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[0] == pytest.approx(model.predict_mean([[0, 5]])[0])


def test_metrics_follow_their_labels(model):
    z, variance = FRAME.z, NOISE[FRAME.index]
    assert mf.metrics.q2(z, z[::-1]) == mf.metrics.q2(xr.DataArray(z), z[::-1]) == 1
    for metric in (mf.metrics.coverage, mf.metrics.iae, mf.metrics.crps):
        expected = metric(z.to_numpy(), 0.9 * z.to_numpy(), variance.to_numpy())
        assert metric(z, 0.9 * z[::-1], NOISE) == expected
    with pytest.raises(ValueError, match="different indexes"):
        mf.metrics.score(model.predict(FRAME), z, truth=z[::-1])
    with pytest.raises(ValueError, match="different indexes"):
        MultiFidelityRegressor().fit(INPUTS, z[::-1])


def test_a_named_array_is_not_a_column(model):
    array = xr.DataArray(INPUTS.to_numpy(), name="x")
    assert mf.fit([(array, FRAME.z.to_numpy())], preset=None).input_names is None
    assert_array_equal(model.predict_mean(array), model.predict_mean(FRAME))
    saved = mf.load(Path(__file__).parents[1] / "fixtures" / "named_array_72dff62.npz")
    x, z = saved.levels[-1].x, saved.levels[-1].z
    assert saved.input_names is None and mf.metrics.q2(z, saved.predict_mean(x)) > 0.9


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (pd.date_range("2024-01-01", periods=14), "dates"),
        (pd.date_range("2024-01-01", periods=14, tz="UTC"), "dates"),
        (pd.period_range("2024-01", periods=14, freq="M"), "dates"),
        ([datetime.date(2024, 1, day + 1) for day in range(14)], "dates"),
        (["2024-01-05"] * 14, "dates"),
        (pd.to_timedelta(range(14), "s"), "durations"),
    ],
)
def test_dates_and_durations_are_called_that(column, kind):
    frame = FRAME.assign(b=column)
    with pytest.raises(ValueError, match=f"Column 'b' of x of level 0 holds {kind}.*Timedelta"):
        mf.fit([frame], preset=None)
    with pytest.raises(ValueError, match=f"holds {kind}"):
        MultiFidelityRegressor().fit(frame[["b"]], frame.z)


ENDS = pd.DataFrame({"a": [0.0, 1.0], "b": [2.0, 8.0]}, index=["low", "high"])


@pytest.mark.parametrize(
    "bounds", [ENDS, ENDS.T, ENDS.agg(["min", "max"]), ENDS.apply(tuple), ENDS.to_dict("list")]
)
def test_labelled_bounds_mean_the_same_everywhere(bounds, model):
    pairs, designs = [(0, 1), (2, 8)], mf.designs
    assert_array_equal(designs.lhs(5, bounds), designs.lhs(5, pairs))
    assert_array_equal(designs.nested([5], bounds), designs.nested([5], pairs))
    assert_array_equal(
        designs.extend(INPUTS[["b", "a"]], 2, bounds), designs.extend(INPUTS.to_numpy(), 2, pairs)
    )
    assert_array_equal(mf.suggest(model, bounds=bounds).x, mf.suggest(model, bounds=pairs).x)


def test_square_bounds_that_read_both_ways_are_refused():
    with pytest.raises(ValueError, match="either may be the inputs"):
        mf.designs.lhs(5, ENDS.set_axis(["p", "q"]))


def test_an_array_of_gradients_follows_the_columns_of_its_frame():
    slopes, params = np.c_[np.cos(X[:, 0]), X[:, 1]], [mf.Params([0.5, 4.0], 1.0, 0.01, [0.0])]
    level = mf.Level(INPUTS[:12], Z[:12], gradients=slopes[:12], gradient_noise=0.01)
    model, new = mf.Model.from_params([level], params), INPUTS[12:]
    turned = model.update(new[["b", "a"]], Z[12:], gradients=slopes[12:, ::-1], refit=False)
    assert_array_equal(turned.levels[0].gradients, slopes)


def test_runs_mean_the_same_in_every_form(sine_model):
    def gains(pending):
        return mf.suggest(sine_model, bounds=[(0, 2)], costs=(1, 10), pending=pending).gain_per_cost

    with pytest.raises(ValueError, match="two runs, or one run and its level"):
        gains((0.3, 0))
    assert_array_equal(gains(([0.3, 0.9], [0, 1])), gains(([[0.3], [0.9]], [0, 1])))
    for empty in (pd.DataFrame({"x0": [], "level": []}), (np.zeros((0, 1)), np.zeros(0, int)), []):
        assert_array_equal(gains(empty), gains(None))
