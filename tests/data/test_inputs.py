"""Categorical inputs, and inputs that a cheap level lacks."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.main import main
from jaxmfgp._covariance.categorical import Categorical
from jaxmfgp._covariance.stationary import Stationary
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import POINTS, assert_samples_match, plane_high, plane_levels, with_levels

PHASES = {"ash": 0.0, "oak": 0.1, "$iron": 2.5, "steel": 2.6}


def response(table, level):
    z = np.sin(4 * table["load"] + table["material"].map(PHASES).astype(float))
    return 1.5 * z + 0.3 * table["load"] if level else z


def materials(n, level, kinds=(*PHASES,)):
    rng = np.random.default_rng(level)
    table = pd.DataFrame({"load": rng.random(n), "material": np.resize(kinds, n)})
    return table.assign(z=response(table, level) + rng.normal(0, 0.03, n))


LEVELS = [materials(75, 0), materials(14, 1, [*PHASES][:3])]  # steel has no costly run
TEST = materials(80, 2)


@pytest.fixture(scope="module")
def model():
    return mf.fit(LEVELS, preset=None)


def test_the_kernel_is_a_gaussian_one_on_the_categories_places(x64):
    own = np.random.default_rng(0).normal(size=(4, 3))
    params = {
        "variance": 2.0,
        "length_scales": np.array([0.4, 1.5]),
        "categories_1": np.append(own, -0.3),
    }
    x = np.c_[POINTS[:, 0], np.arange(9) % 4]
    places = np.c_[own[:, :2], np.diag(np.exp(own[:, 2] - 0.3) / np.sqrt(2))][np.arange(9) % 4]
    scaled = np.c_[x[:, 0] / 0.4, places / 1.5]
    expected = 2 * np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2)
    assert_allclose(
        Stationary(mf.kernels.gaussian, factors=(Categorical(1),)).between(params, x, x, None),
        expected,
        rtol=1e-6,
    )
    equal = Categorical(1).correlations(params | {"categories_1": np.zeros(13)})
    assert np.ptp(equal[np.triu_indices(4, 1)]) == 0


def test_it_learns_the_likeness_and_predicts_a_category_seen_only_below(model):
    assert model.categories == {"material": ("$iron", "ash", "oak", "steel")}
    alike = Categorical(1).correlations(model._state.fitted[0].params)
    assert min(alike[1, 2], alike[0, 3]) > 0.9 and alike[0, 1] < 0.5
    p, steel = model.predict(TEST), (TEST["material"] == "steel").to_numpy()
    truth = response(TEST, 1).to_numpy()
    assert mf.metrics.q2(truth[steel], p.mean[steel]) > 0.98
    assert mf.metrics.coverage(truth[steel], p.mean[steel], p.variance[steel]) >= 0.9
    assert p.sd[steel].mean() > p.sd[~steel].mean()


def test_function_samples_and_answers_take_categories(model):
    assert_samples_match(model, TEST[:9])
    result = mf.propagate(model, {"load": 0.1, "material": {"ash": 3, "$iron": 1}}, n=256)
    points = pd.DataFrame({"load": 0.1, "material": ["ash", "$iron"]})
    assert result.mean == pytest.approx(model.predict_mean(points) @ [0.75, 0.25], abs=0.02)


def test_the_summary_names_the_most_alike(model):
    sure = tuple(level.plugged_in() for level in model._state.fitted)
    assert "ash and oak are the most alike" in str(with_levels(model, sure))


def test_two_spellings_of_a_label_are_warned_of():
    low = LEVELS[0].replace("ash", "Oak.")
    with pytest.warns(mf.FitWarning, match="both 'Oak.' and 'oak'"):
        mf.fit([low], preset=None, inference="plugin", n_starts=2)


def test_numbers_are_labels_only_when_named(model):
    codes = {"$iron": 10, "ash": 20, "oak": 30, "steel": 45}
    *levels, test = (t.assign(material=t["material"].map(codes)) for t in [*LEVELS, TEST])
    numbered = mf.fit(levels, preset=None, categorical="material")
    assert_allclose(numbered.predict_mean(test), model.predict_mean(TEST))
    with pytest.raises(ValueError, match=r"has 15 in row 0.*10, 20, 30, 45"):
        numbered.predict(test.assign(material=15))


@pytest.mark.parametrize(
    "labels", [("1.1", "1.10"), ("012", "12"), ("1000", "1e3"), (2**53, 2**53 + 1)]
)
def test_labels_of_one_value_stay_apart(labels, tmp_path):
    kinds = dict(zip(("ash", "$iron"), labels, strict=True))
    table = materials(75, 0, [*kinds])
    relabelled = table.assign(material=table["material"].map(kinds))
    mf.fit([relabelled], preset=None, categorical="material", inference="plugin").save(
        tmp_path / "m.npz"
    )
    model = mf.load(tmp_path / "m.npz")
    assert model.categories == {"material": labels}
    assert_allclose(model.predict_mean(relabelled), response(table, 0), atol=0.06)
    if labels[0] == "1.1":
        with pytest.raises(
            ValueError, match=r"may mean '1\.1' or '1\.10'; pass that column as text"
        ):
            model.predict(table.assign(material=1.1))


def test_slips_and_unknown_labels_are_errors(model):
    with pytest.raises(ValueError, match=r"'teak' in row 0, column material.*'ash', 'oak'"):
        model.predict(TEST.assign(material="teak"))
    load = LEVELS[0]["load"].astype(object).mask(np.arange(75) == 3, "0.5x")
    for changes, message in [
        ({"load": load}, "'0.5x' in row 3, column load"),
        ({"material": LEVELS[0]["material"].mask(np.arange(75) == 2)}, "no category in row 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            mf.fit([LEVELS[0].assign(**changes)], preset=None)


def test_saving_updating_and_the_regressor(model, tmp_path):
    model.save(tmp_path / "model.npz")
    mean = model.predict_mean(TEST)
    for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.predict_mean(TEST), mean)
        assert copy.levels[1].x.equals(LEVELS[1].iloc[:, :2]) and str(copy) == str(model)
    grown = model.update([0.5, "steel"], -1.3, refit=False)
    assert grown.predict([[0.5, "steel"]]).sd < model.predict([[0.5, "steel"]]).sd
    table = pd.concat([own.assign(level=k) for k, own in enumerate(LEVELS)], ignore_index=True)
    regressor = MultiFidelityRegressor(preset=None, level_column="level").fit(
        table.drop(columns="z"), table["z"]
    )
    assert_allclose(regressor.predict(TEST.drop(columns="z").assign(level=1)), mean)


def test_suggest_finds_the_best_of_all_categories_and_integers(model):
    grid = [(load, kind) for load in (-1, 0, 1, 2) for kind in ("ash", "steel")]
    options = {"costs": (np.inf, 1), "goal": "maximize", "integer": "load"}
    bounds = {"load": (-1.5, 2.5), "material": ["ash", "steel"]}
    searched, listed = (
        mf.suggest(model, bounds=bounds, candidates=own, **options) for own in (None, grid)
    )
    assert searched.x.tolist() == listed.x.tolist()
    assert_allclose(searched.gain_per_cost, listed.gain_per_cost)
    assert mf.suggest(model, candidates=TEST[:16], costs=(np.inf, 1)).x[1] == "steel"
    with pytest.raises(ValueError, match="known categories"):
        mf.suggest(model, bounds={"load": (0, 1), "material": ["teak"]}, costs=(1, 2))


@pytest.mark.slow
def test_the_commands(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("low.csv", "high.csv", "test.csv"), [*LEVELS, TEST], strict=True):
        table.to_csv(name, index=False)

    def output(command):
        assert main(command.split()) == 0
        return io.StringIO(capsys.readouterr().out)

    assert "material (categories)" in output("fit low.csv high.csv --preset none -o m.npz").read()
    table = pd.read_csv(output("predict m.npz test.csv"))
    assert_allclose(table["mean"], model.predict_mean(TEST), atol=1e-6)
    picks = pd.read_csv(output("suggest m.npz --costs inf 1 --bounds material=ash,oak"))
    assert picks["material"][0] in ("ash", "oak")
    output("report m.npz")
    assert "material" in (tmp_path / "m.html").read_text("utf-8")
    ax = plots.fit_slice(mf.load("m.npz"), along="material", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == [*model.categories["material"]]


def lacking():
    (x_low, _), (x, z) = plane_levels()
    low = np.sin(4 * x_low[:, 0]) + 0.03 * np.cos(99 * x_low[:, 1])
    high = pd.DataFrame({"span": x[:, 1], "angle": x[:, 0], "lift": z})
    return [pd.DataFrame({"angle": x_low[:, 0], "lift": low}), high]


def test_a_level_that_lacks_an_input_is_constant_along_it(tmp_path):
    low, high = lacking()
    model, points = (
        mf.fit([low, high], preset=None),
        pd.DataFrame(POINTS, columns=["angle", "span"]),
    )
    alone = mf.fit([low.assign(span=0.5)[["span", "angle", "lift"]]], preset=None)
    cheap = model.predict(points[["angle"]], level=0)
    assert_allclose(cheap.mean, alone.predict_mean(points.assign(span=0.5)), atol=2e-3)
    assert_allclose(model.predict(points, level=0).variance, cheap.variance)
    assert mf.metrics.q2(plane_high(POINTS), model.predict_mean(points)) > 0.7
    assert "Level 0 lacks span" in str(model)
    model.update({"angle": 0.3}, 0.9, level=0, refit=False).save(tmp_path / "model.npz")
    assert mf.load(tmp_path / "model.npz").levels[0].x.shape == (76, 1)


def test_two_levels_that_each_lack_the_others_column_are_an_error():
    low, high = lacking()
    with pytest.raises(ValueError, match=r"no column 'angel'.*spelling"):
        mf.fit([low.rename(columns={"angle": "angel"}), high], preset=None)
