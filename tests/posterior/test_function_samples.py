"""Function samples against `predict`. Other kinds of model are tested where they are fitted."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmfgp as mf
from jaxmfgp._covariance import features
from tests.support import POINTS, assert_samples_match, cauchy, chain_of, plane_levels


@pytest.mark.parametrize("kernel", features.SPECTRA, ids=lambda kernel: kernel.__name__)
def test_each_spectrum_gives_its_kernel(kernel, x64):
    frequencies, shares = features.spectral_frequencies(
        kernel, 2, 200_000, np.random.default_rng(0)
    )
    expected = kernel(2 * POINTS, np.zeros((1, 2)), np.ones(2))[:, 0]
    assert_allclose(np.cos(2 * POINTS @ frequencies) @ shares, expected, atol=0.015)


def test_moments_of_an_averaged_model_within_the_data_and_far_beyond(plane_model):
    assert_samples_match(plane_model, np.vstack([POINTS, 3 * POINTS[:6] + 1]))


def test_moments_of_three_levels_with_a_linear_rho():
    model = mf.Model.from_params(*chain_of(3), trend="linear", scaling="linear")
    assert_samples_match(model, POINTS)


def test_moments_between_dense_noise_free_rows():
    """The variance left is a millionth of the prior's, all of it from rare frequencies."""
    model = mf.Model.from_params(plane_levels(noise=0)[:1], [mf.Params([0.3, 0.3], 1, 0, [0])])
    assert np.median(model.predict(POINTS).variance) < 1e-5
    assert_samples_match(model, POINTS)


def test_a_users_kernel_is_approximated_or_warned_of():
    smooth, rough = (
        mf.Model.from_params(plane_levels()[1:], [mf.Params([s, s], 1, 0.01, [0])], kernel=cauchy)
        for s in (0.4, 0.01)
    )
    assert_samples_match(smooth, POINTS)
    with pytest.warns(mf.FitWarning, match="spread too little"):
        rough.sample_functions(2048)


def test_a_point_keeps_its_value_between_calls_and_pickles(plane_model):
    functions = plane_model.sample_functions(3, seed=1)
    many = functions(np.vstack([np.random.default_rng(0).random((3000, 2)), POINTS]))
    assert many.shape == (3, 3009) and len(functions) == 3 and "x0, x1" in str(functions)
    assert_allclose(functions(POINTS), many[:, -9:], atol=1e-10)
    assert_array_equal(pickle.loads(pickle.dumps(functions))(POINTS), functions(POINTS))
    assert_array_equal(plane_model.sample_functions(3, seed=1)(POINTS), functions(POINTS))
    assert abs(plane_model.sample_functions(3, seed=2)(POINTS) - functions(POINTS)).min() > 0


def test_gradients_under_jit_equal_finite_differences(plane_model):
    functions, steps = plane_model.sample_functions(3, seed=1), 1e-5 * np.eye(2)
    expected = (functions(POINTS[0] + steps) - functions(POINTS[0] - steps)) / 2e-5
    slopes = jax.jit(lambda f, x: jax.jacrev(f)(x))
    with pytest.raises(ValueError, match="float64"):
        slopes(functions, POINTS[0])
    with jax.enable_x64(True):
        assert_allclose(slopes(functions, POINTS[0]), expected, atol=1e-6)
        with pytest.raises(ValueError, match=r"pass \(n, 2\)"):
            slopes(functions, np.ones(3))
