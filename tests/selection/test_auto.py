"""The automatic preset finds what is there, leaves plain data plain, and breaks nothing."""

import io
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import clone

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.main import main
from jaxmfgp._data.dataset import checked_dataset
from jaxmfgp._data.options import LevelOptions
from jaxmfgp._model import batch
from jaxmfgp._model.fitting import fits_for
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import POINTS, plane_high, plane_levels, plane_low, with_levels

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEST = np.random.default_rng(9).random((200, 2))


def stretched(x):
    return np.c_[10 ** (4 * x[:, 0]), x[:, 1]]


def awkward_levels():
    """An input and the outputs over decades, a nonlinear link, and one sentinel."""
    (x_low, z_low), (x, _) = plane_levels(sizes=(75, 30), noise=0.03)
    z_low = np.where(np.arange(75) == 7, -999.0, np.exp(2 * z_low))
    z = np.exp(4 * plane_low(x) ** 2 + 0.03 * np.cos(99 * x[:, 0]))
    return [(stretched(x_low), z_low), (stretched(x), z)]


@pytest.fixture(scope="module")
def awkward():
    return mf.fit(awkward_levels(), preset="auto")


def test_it_finds_several_things_at_once_and_says_so(awkward):
    low, high = awkward.structure
    assert (low.bad_rows, low.output_transform, high.output_transform) == ((7,), "log", "log")
    assert 0 in low.warped_inputs and high.nonlinear > 0.9
    for words in ("Row 7 of level 0 looks wrong", "Level 1 depends nonlinearly on level 0"):
        assert words in str(awkward)
    p = awkward.predict(stretched(TEST))
    assert mf.metrics.q2(np.exp(4 * plane_low(TEST) ** 2), p.mean) > 0.97
    assert p.interval(0.9999, noisy=True)[0].min() > 0 and p.noise_variance.shape == (200,)


def step_after(model, levels):
    """The model that a campaign would choose its next run by, once it has these rows."""
    (fit,), assemble = fits_for(
        checked_dataset(levels, **vars(LevelOptions())), model._state.settings
    )
    step = fit._replace(previous=model._state.fitted, is_step=True)
    return mf.Model(batch.fitted(batch.ModelFits([step], assemble), False))


def test_a_campaigns_step_keeps_the_choices_until_a_level_has_grown_or_a_row_is_wrong():
    low, (x, z) = plane_levels(sizes=(75, 30))
    model = mf.fit([(low[0], np.exp(3 * low[1])), (x[:29], z[:29])], preset="auto")
    assert model.structure[0].output_transform == "log"
    shifted = low[0], low[1] + 2  # for which a fresh fit takes no logarithm

    kept = step_after(model, [shifted, (x, z)])
    assert kept.structure[0].output_transform == "log"
    assert mf.metrics.q2(low[1] + 2, kept.predict(low[0], level=0).mean) > 0.98
    assert step_after(model, [shifted, (x[:20], z[:20])]).structure[0].output_transform != "log"
    assert step_after(model, [low, (x, z)]).structure[0].output_transform == "none"  # some are < 0
    failed = x, np.r_[z[:29], -999.0]
    assert step_after(model, [shifted, failed]).structure[1].bad_rows == (29,)


def test_its_params_rebuild_it_at_its_point_estimate(awkward):
    plugin = with_levels(awkward, [level.plugged_in() for level in awkward._state.fitted])
    rebuilt, x = mf.Model.from_params(awkward.levels, awkward.params), awkward.levels[0].x[:9] * 1.1
    assert_allclose(rebuilt.predict(x).interval(), plugin.predict(x).interval(), rtol=1e-5)
    assert rebuilt.log_likelihood == pytest.approx(plugin.log_likelihood)
    assert awkward.params[0].further["warps"].any()


def test_plain_data_stays_plain(plane_model):
    model = mf.fit(plane_levels(), preset="auto")
    assert not any(level.findings for level in model.structure)
    p, q = model.predict(POINTS), plane_model.predict(POINTS)
    assert_allclose((p.mean - q.mean) / q.sd, 0, atol=0.6)
    assert isinstance(p.noise_variance, float) and "Nothing was found" in str(model)


def test_what_the_user_sets_is_kept():
    low, high = awkward_levels()
    levels = [mf.Level(*low, warp=False), mf.Level(*high, output_transform="sqrt")]
    low, high = mf.fit(levels, preset="auto", kernel="gaussian", link="linear").structure
    assert (low.warped_inputs, high.output_transform, high.nonlinear) == ((), "sqrt", 0)
    assert low.kernel == high.kernel == "gaussian" and low.bad_rows == (7,)


def test_a_kink_gets_a_rougher_kernel_unless_one_is_named():
    x = plane_levels()[0][0]
    table, z = np.c_[x, np.zeros(75)], 3 * np.abs(x[:, 0] - 0.4) + np.sin(4 * x[:, 1])
    free = pickle.loads(pickle.dumps(clone(MultiFidelityRegressor(level_column=2, preset="auto"))))
    named = clone(free).set_params(kernel="gaussian")
    kernels = [own.fit(table, z).model_.structure[0].kernel for own in (free, named)]
    assert kernels[0].endswith("_product") and kernels[1] == "gaussian"


def test_a_noise_free_solver_gets_narrower_intervals_that_still_cover():
    (x_low, _), (x, _) = plane_levels(sizes=(75, 30))
    levels = [(x_low, np.random.default_rng(0).normal(size=75)), (x, plane_high(x))]
    with pytest.warns(mf.FitWarning, match="pure noise"):
        auto, plain = (mf.fit(levels, preset=preset).predict(TEST) for preset in ("auto", None))
    auto, plain = (mf.metrics.score(p, plane_high(TEST)) for p in (auto, plain))
    assert auto.piw < 0.7 * plain.piw and auto.picp > 0.85 and auto.q2 > plain.q2


def test_one_level_and_three_levels():
    x = np.random.default_rng(5).random((12, 2))
    third = x, 2 * plane_high(x) + 0.03 * np.cos(99 * x[:, 1])
    for levels, truth in [(plane_levels()[:1], plane_low), ([*plane_levels(), third], plane_high)]:
        mean = mf.fit(levels, preset="auto").predict_mean(TEST)
        assert mf.metrics.q2(truth(TEST) * (len(levels) + 1) / 2, mean) > 0.98


def test_gradients_samples_and_the_posterior_agree_with_predict(awkward):
    x = stretched(POINTS)
    p = awkward.predict(x, covariance=True, gradients=True)
    for i in range(2):
        step = 1e-4 * x * np.eye(2)[i]
        up, down = awkward.predict(x + step), awkward.predict(x - step)
        for name, slopes in (("mean", p.mean_gradient), ("variance", p.variance_gradient)):
            change = getattr(up, name) - getattr(down, name)
            assert_allclose(2 * step[:, i] * slopes[:, i], change, atol=0.01 * abs(change).max())
    samples = awkward.sample(x, 100_000)
    assert_allclose(samples.mean(0), p.mean, rtol=0.01)
    assert_allclose((samples < p.quantile(0.9)).mean(0), 0.9, atol=0.005)
    # Under a transform, the moments take the mixture as one Gaussian, which the samples do not.
    assert_allclose(
        np.cov(samples.T) / np.outer(p.sd, p.sd), p.covariance / np.outer(p.sd, p.sd), atol=0.1
    )
    with jax.enable_x64(True):
        mean, covariance = jax.jit(lambda q: q.moments(x))(awkward.posterior)
    assert_allclose([mean, np.diag(covariance)], [p.mean, p.variance], rtol=1e-5)


def test_saving_pickling_and_updating_keep_the_structure(awkward, tmp_path):
    x = stretched(POINTS)
    p = awkward.predict(x)
    awkward.save(tmp_path / "model.npz")
    for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(awkward))):
        assert (str(copy), copy.structure) == (str(awkward), awkward.structure)
        assert_allclose(copy.predict(x).interval(noisy=True), p.interval(noisy=True), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(p)).quantile(0.1), p.quantile(0.1), rtol=1e-6)
    kept = awkward.update([[3e4, 0.5]], awkward.predict_mean([[3e4, 0.5]]), refit=False)
    assert kept.structure == awkward.structure
    assert_allclose((kept.predict(x).mean - p.mean) / p.sd, 0, atol=0.5)
    assert awkward.update(x[0], p.mean[0]).structure[0].bad_rows == (7,)


def test_version_2_files_still_open():
    expected = json.loads((FIXTURES / "version2.json").read_text())
    model = mf.load(FIXTURES / "version2_auto.npz")
    p = model.predict(expected["x"])
    found = [p.mean, p.variance, p.noise_variance, *p.interval(noisy=True)]
    assert_allclose(found, expected["values"], rtol=1e-5)
    assert [list(level.findings) for level in model.structure] == expected["findings"]


def test_function_samples_follow_the_warp_the_transform_and_the_link(awkward):
    values, p = (
        awkward.sample_functions(2048)(stretched(POINTS)),
        awkward.predict(stretched(POINTS)),
    )
    shares = [0.1, 0.5, 0.9]
    assert_allclose((np.quantile(values, shares, axis=0) - p.quantile(shares)) / p.sd, 0, atol=0.25)


def test_a_sentinel_does_not_flatten_a_plot(awkward):
    assert plots.fit_slice(awkward, ax=Figure().subplots()).get_ylim()[0] > -10


@pytest.fixture(scope="module")
def comparison(awkward):
    return awkward.compare_with_high_only()


def test_checks_suggestions_and_batches(awkward, comparison):
    z = awkward_levels()[1][1]
    check = awkward.leave_one_out()
    # Folds that estimate the parameters anew know less than leave-one-out, which keeps them.
    assert 0.95 < comparison.q2 < check.q2 and comparison.high_only_q2 > 0.95
    assert check.q2 == pytest.approx(1 - np.mean((check.observed - check.mean) ** 2) / z.var())
    lower, upper = check.interval(0.5)
    is_inside = (lower < check.observed) & (check.observed < upper)
    assert lower.min() > 0 and (is_inside == (abs(check.residuals) < 0.67449)).all()
    bounds = [(1, 1e4), (0, 1)]
    best = mf.suggest(awkward, bounds=bounds, costs=(np.inf, 1), goal="maximize")
    assert awkward.predict_mean([best.x])[0] > 0.7 * np.exp(4)
    picks = mf.suggest(awkward, candidates=stretched(TEST[:9]), costs=(1, 10), n=2)
    assert (picks.gain_per_cost > 0).all()
    (again,) = mf.fit_batch([awkward_levels()], preset="auto")
    assert [own.findings for own in again.structure] == [own.findings for own in awkward.structure]
    assert again.structure[0] == awkward.structure[0]


@pytest.mark.parametrize(
    ("n", "row", "approximation"),
    [pytest.param(6000, 4321, "auto", marks=pytest.mark.slow), (500, 432, "inducing")],
)
@pytest.mark.slow
def test_a_large_lowest_level(n, row, approximation):
    (x, z), (x_high, z_high) = plane_levels(sizes=(n, 14))
    z[[11, row]] += 9
    levels = [(stretched(x), z), (stretched(x_high), z_high)]
    model = mf.fit(levels, preset="auto", approximation=approximation)
    assert model.structure[0].bad_rows == (11, row) and "inducing points" in str(model)
    assert mf.metrics.q2(plane_high(TEST), model.predict_mean(stretched(TEST))) > 0.98


@pytest.mark.slow
def test_the_commands(awkward, comparison, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, (x, z) in zip(("low.csv", "high.csv"), awkward_levels(), strict=True):
        pd.DataFrame(np.c_[x, z], columns=["re", "angle", "drag"]).to_csv(name, index=False)
    assert (
        main(["fit", "low.csv", "high.csv", "-o", "m.npz", "--preset", "auto", "--no-roughness"])
        == 0
    )
    assert "towards one end of re" in capsys.readouterr().out
    assert mf.load("m.npz").levels[1].roughness is False
    assert main(["predict", "m.npz", "high.csv"]) == 0
    table, x = pd.read_csv(io.StringIO(capsys.readouterr().out)), awkward.levels[1].x
    assert_allclose(table["prediction_lower"], awkward.predict(x).interval(noisy=True)[0], 1e-6)
    monkeypatch.setattr(mf.Model, "compare_with_high_only", lambda _: comparison)  # it is slow
    assert main(["report", "m.npz"]) == 0
    assert "looks wrong" in Path("m.html").read_text("utf-8").split("</ul>")[0]


def test_an_input_over_decades_is_fitted_and_searched_as_its_logarithm_beyond_its_rows(tmp_path):
    logs = np.array([-5.6, -5.2, -4.4, -4.1, -3.5, -3, -2.4, -2])
    z, wider = -np.cos(0.8 * (logs + 4.75)), np.linspace(-6, -1.5, 10)
    by_hand, model = (mf.fit([(x, z)], preset="auto") for x in (logs, 10**logs))
    model.save(tmp_path / "model.npz")
    ours, theirs = mf.load(tmp_path / "model.npz").predict(10**wider), by_hand.predict(wider)
    np.testing.assert_allclose([ours.mean, ours.sd], [theirs.mean, theirs.sd], atol=0.02)
    pick = mf.suggest(model, bounds=[(1e-6, 0.01)], goal="minimize")
    assert np.log10(pick.x[0]) == pytest.approx(-4.75, abs=0.1)
