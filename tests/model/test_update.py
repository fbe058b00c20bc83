"""`update` chooses and checks as `fit` does, and `from_params` never builds another model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from tests.support import POINTS, plane_levels, plane_low


@pytest.mark.parametrize("refit", [True, False])
def test_a_level_that_outgrows_the_exact_solver_gets_inducing_points(plane_model, refit):
    (x, z), _ = plane_levels(1, sizes=(6000, 14))
    model = plane_model.update(x, z, level=0, refit=refit)
    assert "inducing points" in str(model)
    assert_allclose(model.predict_mean(POINTS, level=0), plane_low(POINTS), atol=0.015)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(POINTS).sd, model.predict(POINTS).sd)


@pytest.mark.parametrize(
    ("robust", "remedy"), [(None, "robust=True"), (True, "update with refit=True")]
)
@pytest.mark.parametrize(("level", "z", "row"), [(0, -999.0, 75), (0, 3.0, 75), (1, -999.0, 14)])
def test_a_bad_row_that_is_added_without_a_fit_is_warned_of_once(robust, remedy, level, z, row):
    model = mf.fit(plane_levels(), preset=None, robust=robust)
    with pytest.warns(mf.FitWarning) as caught:
        spoiled = model.update([0.5, 0.5], z, level=level, refit=False)
    assert str(caught[0].message).startswith(f"Row {row} of level {level} looks wrong")
    assert remedy in str(caught[0].message) and caught[0].filename == __file__
    assert f"Row {row} of level {level}" in str(
        spoiled.update([0.2, 0.2], 0.7, level=0, refit=False)
    )


@pytest.mark.parametrize("refit", [True, False])
def test_a_stray_input_that_is_added_is_warned_of(plane_model, refit):
    with pytest.warns(mf.FitWarning) as caught:
        plane_model.update([0.5, -999.0], 0.3, level=0, refit=refit)
    assert "In row 75 of level 0, the input x1 is -999" in str(caught[0].message)


def test_one_point_may_be_a_dict_and_ragged_rows_are_named(plane_model):
    grown = plane_model.update({"x1": 0.4, "x0": 0.3}, 1.1, refit=False)
    assert grown.levels[1].x[-1].tolist() == [0.3, 0.4]
    with pytest.raises(ValueError, match="z of the new rows"):
        plane_model.update(POINTS[:2], [[1.0], [1.0, 2.0]])
    with pytest.raises(ValueError, match="x of the new rows"):
        plane_model.update([[0.1, 0.2], [0.3]], [1.0, 2.0])


def test_params_say_their_scale_and_bring_it_along():
    x, z = plane_levels()[0]
    model = mf.fit([(x, np.exp(3 * z))], preset=None, output_transform="auto", inference="plugin")
    (params,) = pickle.loads(pickle.dumps(model.params))
    assert params._replace(variance=2.0).output_transform == "log" and len(params) == 5
    assert "output_transform='log'" in repr(params)
    rebuilt = mf.Model.from_params([(x, np.exp(3 * z))], [params])
    assert_allclose(rebuilt.predict(POINTS).interval(), model.predict(POINTS).interval(), rtol=1e-6)
    with pytest.raises(ValueError, match="output_transform='log', but their level has 'sqrt'"):
        mf.Model.from_params([mf.Level(x, np.exp(3 * z), output_transform="sqrt")], [params])


def test_params_name_their_bad_rows_and_their_kernel():
    x, z = plane_levels()[0]
    levels = [(x, z + 9 * (np.arange(75) == 3))]
    model = mf.fit(levels, preset=None, robust=True, kernel="matern52", inference="plugin")
    assert (model.params[0].bad_rows, model.params[0].kernel) == ((3,), "matern52")
    rebuilt = mf.Model.from_params(levels, model.params)
    assert_allclose(rebuilt.predict(POINTS).interval(), model.predict(POINTS).interval(), rtol=1e-6)
    with pytest.raises(ValueError, match="bad row 3, which the level lacks"):
        mf.Model.from_params([(x[:3], z[:3])], model.params)
    with pytest.raises(ValueError, match="kernel of your own"):
        mf.Model.from_params(levels, [model.params[0]._replace(kernel="custom")])


def shares():
    x = np.linspace(0, 1, 20)[:, None]
    return x, np.clip(0.5 + 0.62 * np.sin(6 * x[:, 0]), 0, 1).round(2)


@pytest.mark.filterwarnings("ignore::jaxmfgp.FitWarning")
@pytest.mark.parametrize("transform", ["logit", "sqrt"])
def test_without_a_refit_the_transform_stays_even_when_saved(transform, tmp_path):
    model, far = (
        mf.fit([shares()], preset=None, output_transform=transform),
        np.linspace(0, 0.45, 9),
    )
    updated = model.update([[0.76]], [1e-4], refit=False)
    assert_allclose(updated.predict(far).mean, model.predict(far).mean, atol=0.005)
    updated.save(tmp_path / "model.npz")
    assert_allclose(mf.load(tmp_path / "model.npz").predict(far).mean, updated.predict(far).mean)


@pytest.mark.filterwarnings("ignore::jaxmfgp.FitWarning")
@pytest.mark.parametrize("error", [-2e-16, 2e-16])
@pytest.mark.parametrize(("transform", "bound"), [("logit", 0), ("logit", 1), ("sqrt", 0)])
def test_round_off_at_a_bound_changes_nothing(transform, bound, error):
    x, z = shares()
    rounded = z + error * (np.arange(len(z)) == np.argmax(z == bound))
    means = [
        mf.fit([(x, own)], preset=None, output_transform=transform).predict(x).mean
        for own in (z, rounded)
    ]
    assert_allclose(*means, atol=1e-4)
