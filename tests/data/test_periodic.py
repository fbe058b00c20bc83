"""Periodic inputs, in a fit, a search, a campaign and on the command line."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ExpSineSquared

import jaxmfgp as mf
from jaxmfgp._cli.main import main
from jaxmfgp._data.inputs.periodic import PeriodicInput
from jaxmfgp._solvers import choice
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import POINTS, assert_samples_match, cauchy, plane_levels

HEADING = {"x0": 360}
AT = POINTS * [360, 1]


def drag(x, level=1):
    """It is least at a heading of 355, next to the seam."""
    angle = np.radians(x[..., 0] - 355)
    return -np.cos(angle) - 0.3 * np.cos(2 * angle) * level + (x[..., 1] - 0.5) ** 2


LEVELS = [
    (x * [360, 1], drag(x * [360, 1], level) + 0.02 * np.cos(999 * x[:, 0]))
    for level, (x, _) in enumerate(plane_levels())
]


@pytest.fixture(scope="module")
def model():
    return mf.fit(LEVELS, periodic=HEADING)


def test_the_gaussian_kernel_becomes_the_usual_periodic_one():
    x, z = LEVELS[1][0][:, :1], LEVELS[1][1]
    model = mf.fit(
        [(x, z)], periodic=HEADING, preset=None, inference="plugin", trend="zero", noise=0.01
    )
    (params,) = model.params
    kernel = params.variance * ExpSineSquared(params.length_scales[0] * 2 * np.pi / 360, 360)
    reference = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x, z)
    new = np.array([[-20.0], [1], [359], [800]])
    for own in (model, mf.Model.from_params([(x, z)], model.params, trend="zero")):
        p = own.predict(new)
        assert_allclose([p.mean, p.sd], reference.predict(new, return_std=True), rtol=1e-5)


def assert_repeats(model):
    x = np.vstack([AT, LEVELS[0][0][:2]])
    here, turned = model.predict(x), model.predict(x - np.array([720, 0]))
    assert_allclose([turned.mean, turned.sd], [here.mean, here.sd], atol=1e-6)
    assert_allclose(turned.extrapolation, here.extrapolation)
    assert mf.metrics.q2(drag(x), here.mean) > 0.95


def test_the_default_model_repeats_and_so_do_its_file_its_samples_and_its_slopes(model, tmp_path):
    model.save(tmp_path / "model.npz")
    assert_repeats(mf.load(tmp_path / "model.npz").update([-30, 0.5], drag(np.array([-30, 0.5]))))
    assert_samples_match(model, np.array([[1, 0.5], [359, 0.5], [170, 0.2]]), tolerance=0.25)
    with jax.enable_x64():
        slope = jax.grad(model.posterior.mean)(np.array([0.0, 0.3]))[0]
    across = np.diff(model.predict_mean([[359.99, 0.3], [0.01, 0.3]])).item() / 0.02
    assert slope == pytest.approx(across, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmfgp.FitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"method": "coupled"},
        {"trend": "linear", "scaling": "linear", "kernel": "matern32_product"},
        {"kernel": cauchy},
        {"n_inducing": 40},
        {"n_neighbors": 10},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_kind_of_model_repeats(options, monkeypatch):
    monkeypatch.setattr(choice, "EXACT_ROWS_ABOVE_NEIGHBOURS", 10)
    model = mf.fit(LEVELS, periodic=HEADING, preset=None, **options)
    assert_repeats(model)
    functions = model.sample_functions(4)
    assert_allclose(functions(AT + np.array([360, 0])), functions(AT), atol=1e-5)


def test_roughness_passes_up_at_the_same_heading_however_it_is_written():
    x = np.c_[np.arange(75) * 4.0, LEVELS[0][0][:, 1]]
    z = drag(x) + np.random.default_rng(0).normal(0, 0.3, 75)
    turned = x - np.array([360, 0])
    model = mf.fit(
        [(x, z), (turned[:14], 2 * z[:14])], periodic=HEADING, preset=None, roughness=True
    )
    assert model.structure[1].roughness > 0.8
    assert_allclose(model.predict_mean(turned[14:]), model.predict_mean(x[14:]), atol=1e-6)


def test_a_full_turn_is_the_same_input():
    with pytest.raises(ValueError, match="Rows 0 and 4 of level 0 repeat an input"):
        mf.fit([([0, 90, 180, 270, 360], [1, 2, 3, 2, 0])], periodic={0: 360}, noise=0)


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        (["x0"], "must be a dict"),
        ({"x0": 0}, "one positive number"),
        ({"yaw": 1}, "no column 'yaw'"),
    ],
)
def test_a_wrong_period_is_refused(periodic, message):
    with pytest.raises(ValueError, match=message):
        mf.fit(LEVELS, periodic=periodic)


def test_an_arc_may_cross_the_seam():
    arc = PeriodicInput(period=360).between(-30, 20)
    values = np.array([350, 10, 25, 170, 180, -400.0])
    assert arc.holds(values).tolist() == [True, True, False, False, False, False]
    assert arc.clipped(values).tolist() == [-10, 10, 20, 20, -30, -30]
    hours = PeriodicInput(period=24, is_whole=True).between(0, 24)
    assert {*hours.from_unit(np.linspace(0, 1, 240, endpoint=False))} == {*range(24)}


def gap(heading):
    return abs((heading - 355 + 180) % 360 - 180)


def test_a_suggestion_goes_round_the_circle_or_keeps_to_an_arc(model):
    question = {"costs": (np.inf, 1), "goal": "minimize"}
    assert gap(mf.suggest(model, bounds={"x1": (0, 1)}, **question).x[0]) < 20
    assert -60 <= mf.suggest(model, bounds=[(-60, -30), (0, 1)], **question).x[0] <= -30


def test_a_campaign_finds_an_optimum_at_the_seam_and_remembers_the_period(tmp_path, capsys):
    question = {"bounds": {"heading": (0, 360), "speed": (0, 1)}, "budget": 16}
    campaign = mf.Campaign(tmp_path, periodic={"heading": 360}, **question)
    campaign.run(drag, progress=False)
    assert gap(mf.Campaign.open(tmp_path).best().x[0]) < 10
    mf.Campaign(tmp_path, **question)
    assert "periodic was {'heading': 360.0}" in capsys.readouterr().err


def test_the_command_line_and_the_regressor_fit_the_same_model(model, tmp_path):
    paths = [str(tmp_path / name) for name in ("low.csv", "high.csv", "model.npz")]
    for path, (x, z) in zip(paths, LEVELS, strict=False):
        pd.DataFrame({"heading": x[:, 0], "speed": x[:, 1], "z": z}).to_csv(path, index=False)
    assert main(["fit", *paths[:2], "--periodic", "heading=360", "-o", paths[2]]) == 0
    assert_allclose(mf.load(paths[2]).predict_mean(AT), model.predict_mean(AT), atol=0.02)
    table = np.vstack([np.c_[np.full(len(x), k), x] for k, (x, _) in enumerate(LEVELS)])
    regressor = MultiFidelityRegressor(level_column=0, periodic={1: 360})
    regressor.fit(table, np.concatenate([z for _, z in LEVELS]))
    assert_allclose(regressor.model_.predict_mean(AT), model.predict_mean(AT))
