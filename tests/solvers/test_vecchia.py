"""The nearest-neighbour solver, against the exact one and against SciPy's search."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import jaxmfgp as mf
from jaxmfgp._solvers import choice
from jaxmfgp._solvers.neighbours import build_tree, nearest_in
from jaxmfgp._solvers.vecchia import Vecchia
from tests.support import PLAIN, POINTS, assert_samples_match, plane_levels, plane_low, with_levels

LEVELS = plane_levels()
PARAMS = [mf.Params([0.3, 0.5], 1.2, 0.01, [0.1]), mf.Params([0.6, 0.9], 0.2, 0.003, [0.2], [1.4])]


def at_params(solver=None, levels=LEVELS):
    """The model at fixed parameters, with the uncertainty of its trends."""
    model = mf.Model.from_params(levels, PARAMS[: len(levels)], kernel="matern32")
    lowest, *others = (level.changed(integrates_trend=True) for level in model._state.fitted)
    return with_levels(model, [lowest.changed(solver=solver) if solver else lowest, *others])


def answers(model):
    found = [model.predict(POINTS, level=k, covariance=True, gradients=True) for k in (0, 1)]
    names = "mean", "covariance", "mean_gradient", "variance_gradient"
    return [getattr(p, name) for p in found for name in names]


def test_it_is_exact_when_every_earlier_row_is_a_neighbour():
    for found, expected in zip(answers(at_params(Vecchia(75))), answers(at_params()), strict=True):
        assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_it_converges_as_the_neighbours_grow():
    exact = at_params().predict(POINTS)
    gaps = []
    for count in (2, 6, 20):
        p = at_params(Vecchia(count)).predict(POINTS)
        gaps.append(np.abs([p.mean - exact.mean, p.sd - exact.sd] / exact.sd).max())
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] and gaps[2] < 0.1


def test_a_fit_reaches_the_exact_one():
    options = {"inference": "plugin", "kernel": "matern32"}
    found, exact = (
        mf.fit(LEVELS[:1], n_neighbors=75, n_starts=2, **PLAIN | options),
        mf.fit(LEVELS[:1], **PLAIN | options),
    )
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)
    assert_allclose(found.params[0].length_scales, exact.params[0].length_scales, rtol=0.01)
    for name in ("mean", "variance"):
        checks = (getattr(model.leave_one_out(), name) for model in (found, exact))
        assert_allclose(*checks, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("case", ["scattered", "grid", "gap"])
def test_the_tree_finds_the_distances_that_scipy_does(case, x64):
    rng = np.random.default_rng(0)
    points, queries = rng.random((5000, 2)), rng.uniform(-0.2, 1.2, (100, 2))
    if case == "grid":  # tied distances, and repeated points
        points, queries = np.round(points * 60) / 60, np.round(queries * 120) / 120
    if case == "gap":
        points[np.hypot(*(points - 0.5).T) < 0.35] *= 0.1
    tree, order = build_tree(points)
    found = jax.jit(jax.vmap(lambda point: nearest_in(tree, point, 40)))(queries)
    distances = np.linalg.norm(points[order[found]] - queries[:, None], axis=2)
    assert_allclose(distances, KDTree(points).query(queries, 40)[0], atol=1e-6)


@pytest.fixture(scope="module")
def model():
    return mf.fit(LEVELS, preset=None, n_neighbors=6, kernel="matern32")


def test_its_covariance_is_valid_and_its_samples_have_it(model):
    x = np.r_[POINTS[:5], POINTS[:4] + 0.02]
    for level in (0, 1):
        p = model.predict(x, level=level, covariance=True)
        assert_allclose(np.diag(p.covariance), p.variance, rtol=1e-7)
        assert np.linalg.eigvalsh(p.covariance).min() > 0
    assert_samples_match(model, x)


def test_saving_updating_and_suggesting(model, tmp_path):
    p = model.predict(POINTS)
    assert "approximated by 6 nearest neighbours" in str(model)
    model.save(tmp_path / "m.npz")
    for copy in (mf.load(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.predict(POINTS).interval(), p.interval(), rtol=1e-7)
    before = model.predict(POINTS[:1], level=0)
    updated = model.update(POINTS[:1], before.mean + 0.1, level=0, refit=False)
    gain = before.variance / (before.variance + before.noise_variance)
    assert_allclose(updated.predict_mean(POINTS[:1], level=0) - before.mean, 0.1 * gain, rtol=0.05)
    pick = mf.suggest(model, candidates=np.r_[POINTS[:8], [[1.5, 1.5]]], costs=(1, 1e6))
    assert pick.level == 0


def test_replicates_with_a_given_noise_are_merged_without_loss(tmp_path):
    rng, x = np.random.default_rng(0), np.repeat(LEVELS[0][0], 3, axis=0)
    noise = rng.uniform(0.001, 0.03, len(x))
    levels = [mf.Level(x, plane_low(x) + rng.normal(0, noise**0.5), noise=noise)]
    found = mf.fit(
        levels, preset=None, n_neighbors=75, n_starts=2, inference="plugin", kernel="matern32"
    )
    exact = mf.Model.from_params(levels, found.params, kernel="matern32")
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)
    found.save(tmp_path / "m.npz")
    for copy in (found, mf.load(tmp_path / "m.npz")):
        assert len(copy._state.levels[0]) == 75
        assert_allclose(
            copy.predict(POINTS).interval(), exact.predict(POINTS).interval(), atol=1e-6
        )


def test_replicates_do_not_crowd_out_the_other_neighbours():
    x = np.repeat(LEVELS[0][0], 30, axis=0)
    z = plane_low(x) + np.random.default_rng(0).normal(0, 0.1, len(x))
    found = mf.fit([(x, z)], preset=None, n_neighbors=6, kernel="matern32")
    assert found.params[0].noise_variance == pytest.approx(0.01, rel=0.1)
    assert mf.metrics.q2(plane_low(POINTS), found.predict_mean(POINTS)) > 0.99


def grid(n):
    """Metres and days: the nearest rows are only found in units of the length scales."""
    unit = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 2), -1).reshape(-1, 2)
    return unit, unit * [1e5, 3.0]


def test_a_large_level_without_noise_is_interpolated(monkeypatch):
    monkeypatch.setattr(choice, "EXACT_ROWS", 300)
    unit, x = grid(20)
    found = mf.fit([(x, plane_low(unit))], preset=None, noise=0)
    assert "nearest neighbours" in str(found)
    assert_allclose(found.predict_mean(x[::7]), plane_low(unit[::7]), atol=1e-4)
    assert_allclose(found.predict_mean(POINTS * [1e5, 3.0]), plane_low(POINTS), atol=1e-3)


@pytest.mark.parametrize("ripple", [0.0, 0.3])
@pytest.mark.slow
def test_auto_takes_neighbours_only_for_detail_that_inducing_points_miss(ripple):
    rng = np.random.default_rng(0)
    x, points = rng.random(6000), rng.random(50)
    z, truth = (np.sin(6 * own) + ripple * np.sin(5000 * own) for own in (x, points))
    found = mf.fit([(x, z + rng.normal(0, 0.02, 6000))], preset=None)
    assert mf.metrics.q2(truth, found.predict_mean(points)) > 0.995
    for own in (found, found.update(points[:1], truth[:1], refit=False)):
        assert ("nearest neighbours" if ripple else "inducing points") in str(own)


@pytest.mark.slow
def test_the_preset_finds_the_kernel_of_a_rough_field_and_bridges_its_gap(tmp_path):
    unit, x = grid(32)
    kernel = np.exp(-cdist(unit, unit) / 0.3)
    z = np.linalg.cholesky(kernel) @ np.random.default_rng(0).normal(size=len(x))
    gap = np.abs(unit - 0.5).max(1) < 0.15
    found = mf.fit([(x[~gap], z[~gap])], preset="auto", approximation="vecchia")
    assert found.structure[0].kernel == "matern12"
    weights = np.linalg.solve(kernel[~gap][:, ~gap], kernel[~gap][:, gap])
    sd = np.sqrt(1 - (weights * kernel[~gap][:, gap]).sum(0))
    p = found.predict(x[gap])
    assert np.abs((p.mean - z[~gap] @ weights) / sd).mean() < 0.25
    assert_allclose(p.sd, sd, rtol=0.25)
    found.save(tmp_path / "m.npz")
    assert_allclose(mf.load(tmp_path / "m.npz").predict(x[gap]).sd, p.sd)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"approximation": "vecchia", "method": "coupled"}, "use method='recursive'"),
        ({"approximation": "inducing", "n_neighbors": 5}, "n_neighbors has no meaning"),
        ({"n_inducing": 5, "n_neighbors": 5}, "two approximations"),
        ({"n_neighbors": 0}, "n_neighbors"),
    ],
)
def test_options_that_clash_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mf.fit(LEVELS, **PLAIN | options)


def test_between_tight_clusters_it_is_nearly_exact():
    rng = np.random.default_rng(0)
    x = (rng.random((20, 1, 2)) + rng.normal(0, 0.002, (20, 40, 2))).reshape(-1, 2)
    levels, params = [(x, rng.normal(plane_low(x), 0.05))], [mf.Params([0.4, 0.7], 1, 0.0025, [0])]
    exact = mf.Model.from_params(levels, params)
    wanted, gaps = exact.predict(POINTS), []
    for solver in (Vecchia(cell_means=False), Vecchia()):
        model = with_levels(exact, [exact._state.top.changed(solver=solver)])
        found = pickle.loads(pickle.dumps(model)).predict(POINTS)
        gaps.append(np.abs([found.mean - wanted.mean, found.sd - wanted.sd] / wanted.sd).max())
    assert gaps[0] > 3 and gaps[1] < 0.5
    assert_samples_match(model, POINTS)
