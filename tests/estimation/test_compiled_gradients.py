"""The gradients that a fit follows, compiled with optimisation, against dense formulas.

Most of the suite compiles without optimisation, to save time. Optimised code may fuse a
multiplication with an addition, which shows where rows are equal or nearly so.
"""

from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._data.options import KERNEL_NAMES
from jaxmfgp._estimation import estimators, search
from jaxmfgp._estimation.objectives import Coupled, Direct, Profiled
from jaxmfgp._estimation.search import Task
from jaxmfgp._runtime import lanes, programs

RNG = np.random.default_rng(0)
X = RNG.random((26, 2))
X[[1, 15, 16]] = X[0]  # equal rows, within each level and across the two
X[[3, 18]] = X[[2, 17]] + 1e-12
X[[5, 20], 0] = X[[4, 19], 0]  # equal in one input
Z = np.sin(5 * X[:, 0]) + X[:, 1] + RNG.normal(0, 0.1, 26)
LOW, HIGH = np.s_[:15], np.s_[15:]
PARAMS = [
    mf.Params([0.37, 0.61], 1.3, 0.1, [0.0]),
    mf.Params([0.53, 0.29], 0.7, 0.05, [0.0], [1.2]),
]


@contextmanager
def the_librarys_own_options():
    """Options that are passed to the compiler win over those that XLA read when it started."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("XLA_FLAGS", raising=False)
        patch.setenv("JAXMFGP_NO_CACHE", "1")
        patch.setitem(programs._QUICK_TO_COMPILE, "xla_cpu_opt_preset", "CPU_OPT_PRESET_DEFAULT")
        patch.setattr(programs, "_in_memory", type(programs._in_memory)())
        patch.setattr(programs, "_known_options", programs._known_options.__wrapped__)
        yield


@the_librarys_own_options()
def evaluated(objective, spaces, rows, params):
    """The log-likelihood's slopes by the top level's log length scales, and the parameters."""
    task = Task("check", objective, spaces, lambda n: rows, len(X))
    _, gradient, found = task.target(len(X)).at(task.encode(params))
    return -gradient[-len(spaces[-1].box.step) :][:2], found


def covariance_and_slopes(params, x, kernel):
    """A level's own covariance without its noise, and its slopes by the log length scales."""
    *_, inverse, slopes = mf.analytic._matrices(params["length_scales"], 1.0, x, x[:, 0], kernel)
    correlation = np.linalg.inv(inverse) - np.eye(len(x))
    scaled = np.array(slopes[:2]) * params["length_scales"][:, None, None]
    return params["variance"] * correlation, params["variance"] * scaled


def gaussian_slopes(residual, covariance, slopes):
    inverse = np.linalg.inv(covariance)
    return ((np.outer(inverse @ residual, inverse @ residual) - inverse) * slopes).sum((1, 2)) / 2


@pytest.fixture
def solved_in_place(monkeypatch):
    """Even these few rows take the way of a large level."""
    monkeypatch.setattr(lanes, "_IN_PLACE_ROWS", 1)
    monkeypatch.setattr(search, "lanes_for", lambda rows: 1)


def test_so_has_each_whose_system_is_solved_in_place(solved_in_place):
    test_every_objective_has_the_analytic_gradient("matern52")


def test_a_matrix_that_cannot_be_factorised_in_place_fails_the_start(solved_in_place):
    def not_positive(a, b, length_scales):
        return -1e12 * mf.kernels.gaussian(a, b, length_scales)

    model = mf.Model.from_params([(X[LOW], Z[LOW])], PARAMS[:1])
    (level,) = model._state.fitted
    problem = level.description.problem(plugin=True)
    objective = Direct((problem.covariance.with_kernel(not_positive),))
    task = Task("check", objective, [problem.space()], lambda n: [problem.level.rows()], 15)
    assert np.isnan((target := task.target(15)).at(task.encode([level.params]))[0])
    assert target.stack._in_place is not None


@pytest.mark.parametrize("kernel", KERNEL_NAMES)
def test_every_objective_has_the_analytic_gradient(kernel):
    model = mf.Model.from_params([(X[LOW], Z[LOW]), (X[HIGH], Z[HIGH])], PARAMS, kernel=kernel)
    levels = model._state.fitted
    params = [level.params for level in levels]
    problems = [lv.description.problem(plugin=True) for lv in levels]

    for problem, own, part in zip(problems, params, (LOW, HIGH), strict=True):
        objective, rows = Profiled((problem.covariance,), True), problem.level.rows(problem.below)
        found, (at,) = evaluated(objective, [problem.profiled(problem.space())], [rows], [own])
        arguments = at["length_scales"], at["noise_variance"] / at["variance"], X[part], Z[part]
        if part is LOW:
            expected = mf.analytic.likelihood_gradient(*arguments, kernel=kernel)
        else:
            expected = mf.analytic.q_gradient(*arguments, *problem.below, kernel=kernel)
        assert_allclose(found, expected[:2] * at["length_scales"], rtol=1e-6)

    found, (at,) = evaluated(Direct((problem.covariance,)), [problem.space()], [rows], params[1:])
    (matrix, slopes), (rho,) = covariance_and_slopes(at, X[HIGH], kernel), at["scaling_coefs"]
    matrix += rho**2 * problem.below[0].covariance + at["noise_variance"] * np.eye(11)
    residual = Z[HIGH] - rho * problem.below[0].mean - at["trend_coefs"]
    assert_allclose(found, gaussian_slopes(residual, matrix, slopes), rtol=1e-6)

    objective = Coupled(tuple(problem.covariance for problem in problems))
    rows = estimators._stacks([problem.level for problem in problems], len(X), RNG)
    found, (low, high) = evaluated(objective, [p.space() for p in problems], rows, params)
    is_high = np.arange(26) >= 15
    weights, both = np.where(is_high, high["scaling_coefs"], 1), np.outer(is_high, is_high)
    matrix, slopes = covariance_and_slopes(high, X, kernel)
    matrix = both * matrix + np.outer(weights, weights) * covariance_and_slopes(low, X, kernel)[0]
    matrix += np.diag(np.where(is_high, high["noise_variance"], low["noise_variance"]))
    residual = Z - weights * low["trend_coefs"] - is_high * high["trend_coefs"]
    assert_allclose(found, gaussian_slopes(residual, matrix, both * slopes), rtol=1e-6)


@pytest.mark.slow
def test_optimised_code_gives_the_presets_predictions_with_many_inputs():
    """Each input lengthens the kernel's loop. XLA's preset FAST_COMPILE gives NaN for this one."""
    x = np.random.default_rng(0).random((80, 22))
    z = np.sin(3 * x[:, 0]) + x[:, 1:4].sum(1) + 0.05 * x[:, 4:].sum(1)
    with the_librarys_own_options():
        model = mf.fit([(x[:60], z[:60]), (x[50:70], 2 * z[50:70] + x[50:70, 1])], preset="auto")
        found = model.predict(x[70:])
    expected = model.predict(x[70:])
    assert_allclose([found.mean, found.sd], [expected.mean, expected.sd], rtol=1e-4)
    assert_allclose(found.mean, 2 * z[70:] + x[70:, 1], atol=0.5)
