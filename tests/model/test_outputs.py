"""Several outputs: each as its own fit would have it, and fields against dense algebra."""

import io
import json
import pickle
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxmfgp as mf
from jaxmfgp import plots
from jaxmfgp._cli.main import main
from jaxmfgp._model.field import find_components
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import PLAIN, POINTS, assert_samples_match, plane_high, plane_levels, plane_low

NAMES = ("lift", "drag")
TIMES = np.linspace(0, 1, 40)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def forces():
    pairs = zip(plane_levels(), plane_levels(1), strict=True)
    return [
        (x, pd.DataFrame({"lift": z, "drag": 1e4 * (x[:, 1] ** 2 + 0.02 * np.cos(99 * other))}))
        for (x, z), (_, other) in pairs
    ]


def signal(x, level):
    amplitude = (plane_high if level else plane_low)(x)
    return np.outer(amplitude, np.cos(3 * TIMES)) + np.outer(x[:, 1], TIMES) + level * TIMES**2


def signals():
    rng = np.random.default_rng(0)
    return [(x, rng.normal(signal(x, k), 0.05)) for k, (x, _) in enumerate(plane_levels())]


@pytest.fixture(scope="module")
def separate():
    return mf.fit(forces(), preset=None)


@pytest.fixture(scope="module")
def field():
    return mf.fit(signals(), preset=None, n_components=3)


@pytest.fixture(params=["separate", "field"])
def model(request):
    return request.getfixturevalue(request.param)


def test_a_few_outputs_are_fits_of_their_own(separate):
    p, check = separate.predict(POINTS, covariance=True), separate.leave_one_out()
    assert separate.output_names == p.output_names == NAMES and isinstance(separate, mf.Model)
    for j, name in enumerate(NAMES):
        alone = mf.fit([(x, z[name]) for x, z in forces()], preset=None)
        q = alone.predict(POINTS, covariance=True)
        assert_allclose((p.mean[:, j] - q.mean) / q.sd, 0, atol=0.02)
        assert_allclose(p.covariance[j], q.covariance, atol=0.02 * q.variance.max())
        assert_allclose(p.interval(noisy=True)[1][:, j], p.output(name).interval(noisy=True)[1])
        assert_allclose(check.residuals[:, j], alone.leave_one_out().residuals, atol=0.02)
        assert f"process for {name}" in str(separate) and f"{name}: Leave" in str(check)
    with pytest.raises(AttributeError, match=r"model\.output\(name\)"):
        _ = separate.params


def test_outputs_are_matched_by_name_and_keep_their_own_noise():
    (x_low, low), (x, high) = forces()
    noise = {"drag": 400.0, "lift": "estimate"}
    model = mf.fit([(x_low, low[["drag", "lift"]]), (x, high)], preset=None, noise=noise)
    assert_allclose(model.levels[0].z, low)
    assert model.predict(POINTS).noise_variance[1] == 400
    truth = pd.DataFrame({"drag": 1e4 * POINTS[:, 1] ** 2, "lift": plane_high(POINTS)})
    assert mf.metrics.score(model.predict(POINTS), truth).q2 > 0.95
    for z, message in [
        (high["lift"], "there are 2 outputs"),
        (high.rename(columns={"drag": "darg"}), "no column 'darg'"),
        (high.assign(drag=np.nan), "row 0, column drag"),
    ]:
        with pytest.raises(ValueError, match=message):
            mf.fit([(x_low, low), (x, z)], preset=None)


def test_a_field_is_accurate_and_calibrated_for_a_few_fits(field):
    x = np.random.default_rng(3).random((200, 2))
    truth = signal(x, 1)
    scores = mf.metrics.score(
        field.predict(x), np.random.default_rng(4).normal(truth, 0.05), truth=truth
    )
    assert scores.q2 > 0.97 and scores.cicp > 0.9 and 0.92 < scores.picp < 0.99
    assert len(field.parts) == 3 and "40 outputs, as 3 components" in str(field)
    assert len(str(field).splitlines()) < 20 and field.leave_one_out().q2 > 0.9


def test_an_output_of_a_field_answers_as_the_field_does(field, tmp_path):
    one, p = field.output(5), field.predict(POINTS, covariance=True).output(5)
    one.save(tmp_path / "one.npz")
    for same in (one, mf.load(tmp_path / "one.npz"), pickle.loads(pickle.dumps(one)).output(0)):
        q = same.predict(POINTS)
        assert_allclose([q.mean, q.sd, same.predict_mean(POINTS)], [p.mean, p.sd, p.mean])
        assert same.output_name == "z5" and isinstance(q.noise_variance, float)
    assert_allclose(one.leave_one_out().mean, field.leave_one_out().mean[:, 5])
    assert_allclose(one.sample(POINTS, 3), field.sample(POINTS, 3)[..., 5])
    assert_allclose(one.sample_functions(3)(POINTS), field.sample_functions(3)(POINTS)[..., 5])
    with jax.enable_x64(True):
        assert_allclose(one.posterior.moments(POINTS).covariance, p.covariance, atol=1e-9)
    at_a_point = mf.propagate(field, [0.3, 0.6], output=5, n=256)
    assert at_a_point.mean == pytest.approx(one.predict_mean([[0.3, 0.6]])[0], abs=0.01)
    assert one.compare_with_high_only().rows == 14 and "z5" in str(one) and "z5" in repr(one)


def test_an_output_of_a_field_has_the_parameters_of_a_fit_of_its_own(field):
    one = field.output(5)
    alone = mf.fit(one.levels, preset=None)
    assert_allclose(one.params[1].length_scales, alone.params[1].length_scales)
    assert one.structure == alone.structure and len(one.update(POINTS[0], 0.5).levels[1].z) == 15


def test_components_span_the_weighted_principal_axes_and_measure_what_they_miss():
    tables = [z for _, z in signals()]
    found = find_components(tables, 2, [0.05**2] * 2, seed=0)
    axes = np.linalg.svd(np.vstack([(z - z.mean(0)) / np.sqrt(len(z)) for z in tables]))[2][:2]
    assert_allclose(found.loadings.T @ found.loadings, axes.T @ axes, atol=1e-9)
    assert_allclose(found.leftover_variances.mean(1), 0.05**2, rtol=0.2)
    # Six rows span their own directions, so only held-out ones show that others exist.
    rows = np.random.default_rng(0).normal(size=(6, 40))
    assert find_components([rows], None, [0.0], seed=0).missed_share(rows, 0) > 0.5


def test_what_too_few_components_miss_widens_the_intervals():
    with pytest.warns(mf.FitWarning, match="1 components miss"):
        p = mf.fit(signals(), preset=None, n_components=1).predict(POINTS)
    assert mf.metrics.coverage(signal(POINTS, 1), p.mean, p.variance) > 0.9


def test_samples_gradients_and_the_posterior_agree_with_predict(model):
    x = POINTS[[0, 1, 1]]
    p = model.predict(x, covariance=True, gradients=True)
    samples = (model.sample(x, 20_000) - p.mean) / p.sd
    assert_allclose([samples.mean(0), samples.var(0) - 1], 0, atol=0.05)
    assert_allclose(samples[:, 1], samples[:, 2])
    assert_allclose(
        np.mean(samples[:, 0] * samples[:, 1], 0) * p.sd[0] * p.sd[1] / p.variance[0],
        p.covariance[:, 0, 1] / p.variance[0],
        atol=0.08,
    )
    noisy = model.sample(x, 20_000, noisy=True).var(0)
    assert_allclose(noisy, p.variance + p.noise_variance, rtol=0.05)
    up, down = (model.predict(x + np.array([0, step])) for step in (1e-5, -1e-5))
    assert_allclose(p.mean_gradient[..., 1], (up.mean - down.mean) / 2e-5, rtol=1e-3, atol=1e-5)
    slopes = (up.variance - down.variance) / 2e-5
    assert_allclose(p.variance_gradient[..., 1] / p.variance, slopes / p.variance, atol=0.02)
    with jax.enable_x64(True):
        assert_allclose(jax.jit(lambda q: q.mean(x[0]))(model.posterior), p.mean[0])
        assert_allclose(model.posterior.covariance(x, x), p.covariance, rtol=1e-5)


def test_a_fields_samples_are_coherent_across_outputs(field):
    correlations = np.corrcoef(field.sample([[1.3, 1.3]], 2000)[:, 0].T)
    assert np.median(np.diag(correlations, 1)) > 0.95


def test_saving_pickling_and_updating(model, tmp_path):
    model.save(tmp_path / "model.npz")
    p = model.predict(POINTS)
    for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert (str(copy), copy.output_names) == (str(model), model.output_names)
        assert_allclose(copy.predict(POINTS).interval(noisy=True), p.interval(noisy=True))
    target = p.mean[0] + p.sd[0]
    for refit in (False, True):
        grown = model.update(POINTS[0], target, refit=refit)
        assert np.shape(grown.levels[1].z) == (15, len(target))
        assert np.mean((grown.predict_mean(POINTS[:1]) - p.mean[0]) / p.sd[0]) > 0.1
    with np.load(tmp_path / "model.npz") as arrays:
        np.savez(tmp_path / "cut.npz", **{k: v for k, v in arrays.items() if "part1/" not in k})
    with pytest.raises(ValueError, match="damaged"):
        mf.load(tmp_path / "cut.npz")


def test_suggest_serves_all_outputs_or_one(separate):
    options = {"candidates": POINTS, "costs": (np.inf, 1)}
    gains = [
        [
            mf.suggest(part, bounds=[(0, 1)] * 2, **options | {"candidates": [x]}).gain_per_cost[1]
            / part.levels[1].z.var()
            for x in POINTS
        ]
        for part in separate.parts
    ]
    best = mf.suggest(separate, bounds=[(0, 1)] * 2, **options)
    assert_allclose(best.gain_per_cost[1], np.mean(gains, axis=0).max())
    searched = mf.suggest(separate, bounds=[(0, 1)] * 2, costs=(np.inf, 1), n=2)
    assert searched.gain_per_cost[0, 1] >= best.gain_per_cost[1]
    with pytest.raises(ValueError, match="output="):
        mf.suggest(separate, goal="maximize", **options)
    assert (
        mf.suggest(separate, goal="maximize", output="drag", **options).x[1] == POINTS[:, 1].max()
    )


def test_what_components_cannot_have_is_refused():
    for options in ({"output_transform": "log"}, {"noise": np.ones((1, 40))}):
        with pytest.raises(ValueError, match="outputs='separate'"):
            mf.fit(signals(), outputs="components", **PLAIN | options)


def test_plots_show_the_chosen_output(field):
    line = plots.curves(field, at=POINTS[0], positions=TIMES).lines[1]
    assert_allclose(line.get_xydata().T, [TIMES, field.predict_mean(POINTS[:1])[0]])
    along, mean = plots.fit_slice(field, at=POINTS[0], output=7).lines[1].get_xydata().T
    assert_allclose(mean, field.predict_mean(np.c_[along, 0 * along + POINTS[0, 1]])[:, 7])
    plt.close("all")


@pytest.mark.slow
def test_the_commands_and_the_regressor(field, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, (x, z) in zip(("low.csv", "high.csv"), signals(), strict=True):
        table = pd.DataFrame(z).add_prefix("p").assign(a=x[:, 0], b=x[:, 1])
        table.to_csv(name, index=False)
    assert (
        main(
            [
                "fit",
                "--target",
                "p*",
                "low.csv",
                "high.csv",
                "-o",
                "m.npz",
                "--n-components",
                "3",
                "--preset",
                "none",
            ]
        )
        == 0
    )
    assert "inputs: a, b" in capsys.readouterr().out
    assert main(["predict", "m.npz", "high.csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table["p7_mean"], field.predict_mean(x)[:, 7], atol=1e-3)
    assert main(["report", "m.npz"]) == 0
    assert "The cheap data helps" in Path("m.html").read_text("utf-8")
    (x_low, z_low), _ = signals()
    rows = np.r_[np.c_[x_low, [0] * 75], np.c_[x, [1] * 14]]
    regressor = MultiFidelityRegressor(preset=None, level_column=2, n_components=3).fit(
        rows, np.r_[z_low, z]
    )
    assert_allclose(regressor.predict(rows[75:]), field.predict_mean(x))


def test_version_2_fields_and_pickles_still_open():
    """The file has a category, and an input that level 0 lacks."""
    expected = json.loads((FIXTURES / "version2_outputs.json").read_text())
    pickled = pickle.loads((FIXTURES / "version2_outputs.pickle").read_bytes())
    for name, model in [("field", mf.load(FIXTURES / "version2_field.npz")), *pickled.items()]:
        p = model.predict(pd.DataFrame(expected["x"]))
        assert_allclose([p.mean, p.variance + p.noise_variance], expected[name], rtol=1e-5)
        assert model.categories == {"kind": ("a", "b")} and model.output_names[0] == "p0"
        assert list(model.levels[0].x) == ["load", "kind"]


def test_function_samples_have_an_axis_for_the_outputs(model):
    assert assert_samples_match(model, POINTS).shape == (2048, *model.predict_mean(POINTS).shape)


def test_answers_are_for_one_output_or_averaged(separate):
    lift, drag, both = (mf.sensitivity(separate, output=j, n=2048).total for j in (0, 1, None))
    assert_allclose(both, (lift + drag) / 2, atol=0.02)
    assert drag[0] < 0.02
    with pytest.raises(ValueError, match="say which to propagate"):
        mf.propagate(separate)


def test_a_constrained_gain_is_the_improvement_times_the_chance_of_holding(separate, best_so_far):
    x, limits = np.array([[0.45, 0.31]]), (700.0, 1000.0)
    options = {"candidates": x, "bounds": [(0, 1)] * 2, "costs": (np.inf, 1), "goal": "maximize"}
    pick = mf.suggest(separate, output="lift", constraints={"drag": limits}, **options)
    p, seen = separate.predict(x), separate.predict_mean(separate.levels[1].x)
    feasible = seen[(limits[0] <= seen[:, 1]) & (seen[:, 1] <= limits[1]), 0]
    best = feasible.max() if len(feasible) else seen[:, 0].min() - np.ptp(seen[:, 0])
    improvement = norm(p.mean[0, 0], p.sd[0, 0]).expect(lambda y: y - best, lb=best)
    chance = np.diff(norm(p.mean[0, 1], p.sd[0, 1]).cdf(limits)).item()
    (shares,) = p.variance / (p.variance + p.noise_variance)
    z, margin = (p.mean[0, 0] - best) / p.sd[0, 0], np.abs(p.mean[0, 1] - limits).min() / p.sd[0, 1]
    sways = [p.sd[0, 0] * norm.cdf(z) / improvement, norm.pdf(margin) / norm.cdf(margin)]
    expected = improvement * chance * np.average(shares, weights=np.square(sways))
    assert 0.1 < chance < 0.9 and pick.gain_per_cost[1] == pytest.approx(expected, rel=1e-2)
    with pytest.raises(ValueError, match="constraint on drag"):
        mf.suggest(separate, output="lift", constraints={"drag": 900}, **options)
