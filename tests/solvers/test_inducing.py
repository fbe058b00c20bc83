from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._runtime.threads import float64
from tests.support import PLAIN, POINTS, assert_samples_match, plane_high, plane_levels, with_levels


@pytest.fixture(scope="module")
def large_model():
    return mf.fit(plane_levels(sizes=(6000, 14)), preset=None)


def test_it_converges_to_the_exact_posterior_and_stays_positive_semi_definite():
    levels, errors = plane_levels(), []
    for size in (12, 30, 75):
        with pytest.warns(mf.FitWarning, match="too coarse") if size == 12 else float64():
            model = mf.fit(
                levels, preset=None, n_inducing=size, inference="plugin", kernel="matern52"
            )
        exact = mf.Model.from_params(levels, model.params, kernel="matern52")
        p, q = (m.predict(POINTS, covariance=True) for m in (model, exact))
        assert np.linalg.eigvalsh(p.covariance).min() > -1e-12
        bound_gap = exact.log_likelihood - model.log_likelihood
        errors.append(
            [abs(p.mean - q.mean).max(), abs(p.covariance - q.covariance).max(), bound_gap]
        )
    assert (np.diff(errors, axis=0) < 0).all()
    assert_allclose(errors[-1], 0, atol=1e-4)


def test_function_samples(large_model):
    assert_samples_match(large_model, POINTS)


def test_the_chunk_size_does_not_change_the_answer(large_model):
    lowest, models = large_model._state.fitted[0], []
    for chunk_rows in (700, 2048):
        solver = replace(lowest.description.solver, chunk_rows=chunk_rows)
        models.append(with_levels(large_model, [lowest.changed(solver=solver)]))
    assert_allclose(*(model.log_likelihood for model in models), rtol=1e-9)
    left, right = (model.predict(POINTS) for model in models)
    assert_allclose([left.mean, left.sd], [right.mean, right.sd], atol=1e-7)


def test_a_large_level_switches_by_itself_and_all_else_keeps_working(large_model, tmp_path):
    assert "inducing points" in str(large_model) and "averaged over" in str(large_model)
    assert large_model.params[0].noise_variance ** 0.5 == pytest.approx(0.05, rel=0.05)
    p = large_model.predict(POINTS)
    assert (
        mf.metrics.q2(plane_high(POINTS), p.mean) > 0.99 and large_model.leave_one_out().q2 > 0.98
    )
    large_model.save(tmp_path / "model.npz")
    assert_allclose(mf.load(tmp_path / "model.npz").predict(POINTS).mean, p.mean, atol=1e-10)
    pick = mf.suggest(large_model, candidates=POINTS, costs=(1, 10))
    assert pick.level == 1
    grown = large_model.update(pick.x, 0.0, level=0, refit=False)
    assert_allclose(grown.predict(POINTS).mean, p.mean, atol=0.02)


def test_leave_one_out_of_a_single_approximate_level():
    levels = plane_levels()[:1]
    approximate, exact = (
        mf.fit(levels, **PLAIN | o).leave_one_out() for o in ({"n_inducing": 75}, {})
    )
    assert_allclose(approximate.mean, exact.mean, atol=1e-4)
    assert_allclose(approximate.variance, exact.variance, rtol=1e-3)


def test_noise_free_data_with_estimated_noise():
    problem = replace(mf.problems.sine, noise_sds=(0.0, 0.0))
    test, model = problem.test_set(15), mf.fit(problem.sample((6000, 14)), preset=None)
    assert_allclose(model.predict(test.x, level=0).mean, problem.functions[0](test.x), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"method": "coupled"}, "exact covariance"), ({"noise": 0}, "interpolate")],
)
def test_options_that_cannot_work_are_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        mf.fit(plane_levels(), approximation="inducing", **PLAIN | options)
