import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import POINTS, plane_levels

TABLE = pd.concat(
    pd.DataFrame({"a": x[:, 0], "fidelity": level, "b": x[:, 1], "z": z})
    for level, (x, z) in zip((10, 20), plane_levels(), strict=True)
)
X, Y = TABLE.drop(columns="z"), TABLE["z"]


@pytest.mark.filterwarnings(
    "ignore::jaxmfgp.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.slow
def test_estimator_checks():
    results = check_estimator(MultiFidelityRegressor(preset=None, n_starts=3, n_draws=8))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_each_row_is_predicted_at_its_own_level(plane_model):
    regressor = MultiFidelityRegressor(preset=None, level_column="fidelity").fit(X, Y)
    for level, label in enumerate((10, 20)):
        points = pd.DataFrame({"a": POINTS[:, 0], "fidelity": label, "b": POINTS[:, 1]})
        p = plane_model.predict(POINTS, level=level)
        assert_allclose(regressor.predict(points, return_std=True), [p.mean, p.sd])
    with pytest.raises(ValueError, match=r"Row 0 has level 15"):
        regressor.predict(points.assign(fidelity=15))
    with pytest.raises(ValueError, match="no such column"):
        MultiFidelityRegressor(preset=None, level_column="level").fit(X, Y)


def test_pipelines_and_model_selection():
    pipeline = make_pipeline(StandardScaler(), MultiFidelityRegressor(preset=None, level_column=1))
    top = np.flatnonzero(X["fidelity"] == 20)  # folds of these alone keep the usual shapes
    folds = [(np.delete(np.arange(len(X)), top[i]), top[i]) for _, i in KFold(3).split(top)]
    assert np.min(cross_val_score(pipeline, X, Y, cv=folds)) > 0.85
    grid = {"multifidelityregressor__noise": ["estimate", 25.0]}
    search = GridSearchCV(pipeline, grid, cv=folds).fit(X, Y)
    assert search.best_params_ == {"multifidelityregressor__noise": "estimate"}


def test_numpys_global_seed_and_float32_rows():
    (x_low, z_low), (x, z) = plane_levels()
    table, y = np.r_[np.c_[x_low, [0] * 75], np.c_[x, [1] * 14]], np.r_[z_low, z]
    means = []
    for rows in (table, table.astype("float32")):
        np.random.seed(0)  # noqa: NPY002
        regressor = MultiFidelityRegressor(preset=None, level_column=2, random_state=None)
        means.append(make_pipeline(StandardScaler(), regressor).fit(table, y).predict(rows))
    np.testing.assert_allclose(*means, atol=1e-5)
