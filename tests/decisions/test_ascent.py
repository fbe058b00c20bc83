"""The search for an optimum follows gradients: against finite differences, and a fine grid."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxmfgp as mf
from jaxmfgp._decisions.acquisition import forecast, moments_and_slopes
from jaxmfgp._model.model import parts_of

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 101)] * 2), -1).reshape(-1, 2)
QUESTION = {"goal": "minimize", "output": 0, "constraints": {1: (None, 0), 2: (None, 0)}}


@pytest.fixture(scope="module")
def cornered():
    """Both limits meet at the optimum, (0.4, 0.4)."""
    x = np.random.default_rng(0).random((30, 2))
    a, b = x.T
    z = np.c_[a + b, np.sin(1.2 - 2 * a - b), np.sin(1.2 - a - 2 * b)]
    return mf.fit([(x, z)], preset=None, outputs="separate", noise=0)


def test_the_slopes_of_the_moments_equal_finite_differences():
    model = mf.fit(mf.problems.sine.sample((20, 8), seed=0), preset="search", n_draws=8)
    chain, x = parts_of(model).states[0].chain(), 0.3 + np.c_[[0, -1e-5, 1e-5]]
    with jax.enable_x64():
        values, slopes = np.asarray(jax.jit(moments_and_slopes)(chain, x[0]))
        at = np.column_stack(jax.jit(forecast)(chain, x, None)[:2])
    assert_allclose(values, at[0], rtol=1e-6)
    assert_allclose(slopes, (at[2] - at[1]) / 2e-5, rtol=1e-3, atol=1e-6)


def test_a_run_lands_where_two_limits_meet(cornered, best_so_far):
    found = mf.suggest(cornered, bounds=[(0, 1)] * 2, **QUESTION)
    on_grid = mf.suggest(cornered, candidates=GRID, **QUESTION)
    assert_allclose(found.x.ravel(), [0.4, 0.4], atol=0.005)
    assert found.gain_per_cost.max() > 0.97 * on_grid.gain_per_cost.max()


def test_it_keeps_to_an_equation_on_the_inputs(cornered, best_so_far):
    line = LinearConstraint([1, -1], 0.3, 0.3)
    found = mf.suggest(cornered, bounds=[(0, 1)] * 2, allowed=line, **QUESTION)
    assert_allclose(found.x.ravel(), [0.6, 0.3], atol=0.005)
