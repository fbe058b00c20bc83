"""Rows that lack some outputs. The answers are those of each output's own rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import jaxmfgp as mf
from jaxmfgp._cli.report.of_model import page
from tests.support import PLAIN, POINTS, plane_levels


@pytest.fixture(scope="module")
def levels():
    levels = [(x, np.c_[z, 2 * z + x[:, 0]]) for x, z in plane_levels()]
    levels[0][1][[0, 5], 0] = levels[1][1][0, 0] = levels[1][1][3, 1] = np.nan
    return levels


@pytest.fixture(scope="module")
def model(levels):
    return mf.fit(levels, preset=None, allow_missing=True)


def test_each_output_is_fitted_to_the_rows_that_have_it(levels, model):
    for j in range(2):
        alone = mf.fit([(x, z[:, j]) for x, z in levels], preset=None, allow_missing=True)
        kept = [(x[np.isfinite(z[:, j])], z[np.isfinite(z[:, j]), j]) for x, z in levels]
        assert_equal([(level.x, level.z) for level in alone.levels], kept)
        assert_allclose(model.predict(POINTS).mean[:, j], alone.predict(POINTS).mean, atol=1e-3)
    assert_equal([(level.x, level.z) for level in model.levels], levels)
    assert "75/14 rows" in repr(model)


@pytest.mark.slow
def test_checks_and_plots_keep_the_rows_in_place(levels, model):
    check, z = model.leave_one_out(), levels[1][1]
    assert_equal(check.observed, z)
    for array in (check.mean, check.residuals, *check.interval()):
        assert_equal(np.isnan(array), np.isnan(z))
    assert_equal(check.mean[1:, 0], model.output(0).leave_one_out().mean)
    assert model.compare_with_high_only().rows == 12
    assert "nan" not in page(model, "wing").split("<img")[0]


def test_update_saving_and_pickles_keep_the_gaps(levels, model, tmp_path):
    rows = [[np.nan, 1.0], [np.nan, np.nan]]
    with pytest.raises(ValueError, match="NaN"):
        model.update(POINTS[:2], rows)
    for refit in (False, True):
        grown = model.update(POINTS[:2], rows, allow_missing=True, refit=refit)
        grown.save(tmp_path / "model.npz")
        for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(grown))):
            assert_equal(copy.levels[1].z, np.vstack([levels[1][1], rows[0]]))
            assert_equal(copy.levels[1].x[-1], POINTS[0])
            assert_allclose(copy.predict(POINTS).mean, grown.predict(POINTS).mean)


def test_each_output_keeps_its_own_noise_in_the_levels(levels):
    noise = np.linspace(0.001, 0.002, 14)[:, None] * [1, 4]
    model = mf.fit([mf.Level(*levels[1], noise=noise)], preset=None, allow_missing=True)
    again = mf.fit(model.levels, preset=None, allow_missing=True)
    assert_allclose(again.output(1).levels[0].noise, np.delete(noise[:, 1], 3))


def test_what_cannot_work_is_refused(levels):
    (x, z), scarce = levels[1], np.where(np.arange(14)[:, None] < 12, [np.nan, 1], 1)
    for given, options, message in [
        (z, {"allow_missing": False}, "'NaN' in row 0"),
        (np.nan_to_num(z, nan=np.inf), {}, "'inf' in row 0"),
        (z * scarce, {}, "Level 1 has too few rows with z0: 2"),
        (z, {"outputs": "components"}, "need every output in every row"),
    ]:
        with pytest.raises(ValueError, match=message):
            mf.fit(
                [(levels[0][0], np.nan_to_num(levels[0][1])), (x, given)],
                **PLAIN | {"allow_missing": True} | options,
            )
