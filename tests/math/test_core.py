import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern

import jaxmfgp as mf
from tests.support import POINTS, Dense, chain_of

pytestmark = pytest.mark.usefixtures("x64")
SMOOTHNESS = {"gaussian": np.inf, "matern52": 2.5, "matern32": 1.5, "matern12": 0.5}
LINEAR = {"trend": mf.bases.linear, "scaling": mf.bases.linear}


@pytest.mark.parametrize("name", SMOOTHNESS)
def test_one_level_equals_scikit_learn(name):
    [(x, z)], _ = chain_of(1)
    params = mf.Params(np.array([0.4, 0.7]), 1.7, 0.1, np.zeros(0))
    kernel = 1.7 * Matern(params.length_scales, nu=SMOOTHNESS[name])
    reference = GaussianProcessRegressor(kernel, alpha=0.1, optimizer=None).fit(x, z)
    mean, covariance = reference.predict(POINTS, return_cov=True)
    model = mf.Model.from_params([(x, z)], [params], kernel=name, trend="zero")
    p = model.predict(POINTS, covariance=True)
    assert_allclose(p.mean, mean, atol=1e-7)
    assert_allclose(p.covariance, covariance, atol=1e-8)
    value = mf.likelihoods.single(
        params, x, z, kernel=getattr(mf.kernels, name), trend=mf.bases.zero
    )
    assert_allclose([value, model.log_likelihood], reference.log_marginal_likelihood_value_, 1e-8)


@pytest.mark.parametrize("count", [2, 3])
def test_recursion_equals_dense_kennedy_ohagan(count):
    levels, params = chain_of(count)
    model, dense = mf.Model.from_params(levels, params, **LINEAR), Dense(levels, params)
    p, top = model.predict(POINTS, covariance=True), count - 1
    assert_allclose(p.mean, dense.mean(POINTS, top), atol=1e-6)
    assert_allclose(p.covariance, dense.covariance(POINTS, top, POINTS, top), atol=1e-7)
    assert_allclose(model.predict_mean(POINTS), p.mean, atol=1e-12)
    low = Dense(levels[:1], params[:1])
    assert_allclose(model.predict(POINTS, level=0).mean, low.mean(POINTS, 0), atol=1e-7)

    summed = mf.likelihoods.single(params[0], *levels[0], trend=mf.bases.linear)
    for k in range(1, count):
        below = model.posterior.moments(levels[k][0], level=k - 1)
        summed += mf.likelihoods.recursive(params[k], *levels[k], below, **LINEAR)
    coupled = mf.likelihoods.coupled(params, levels, **LINEAR)
    assert_allclose([summed, coupled, model.log_likelihood], dense.log_likelihood(), rtol=1e-8)


@pytest.mark.parametrize("pair", [(0, 2), (2, 1), (0, 0)])
def test_covariance_between_levels_equals_dense_conditioning(pair):
    levels, params = chain_of(3)
    posterior = mf.Model.from_params(levels, params, **LINEAR).posterior
    expected = Dense(levels, params).covariance(POINTS[:4], pair[0], POINTS, pair[1])
    assert_allclose(
        posterior.cross_covariance(POINTS[:4], POINTS, levels=pair), expected, atol=1e-7
    )


@given(arrays(float, (6, 2), elements=st.floats(-3, 3)), st.sampled_from(list(SMOOTHNESS)))
def test_kernels_are_correlations_with_finite_gradients(x, name):
    with jax.enable_x64(True):
        kernel, scales = getattr(mf.kernels, name), np.array([0.5, 2.0])
        assert_allclose(kernel(x, x, scales), Matern(scales, nu=SMOOTHNESS[name])(x), atol=1e-12)
        assert np.isfinite(jax.grad(lambda x: kernel(x, x, scales).sum())(x)).all()


@pytest.mark.parametrize("name", ["matern52", "matern32", "matern12"])
def test_product_kernels_multiply_those_of_each_input(name):
    x, scales = np.random.default_rng(0).random((5, 18)), np.linspace(2, 6, 18)
    kernel = getattr(mf.kernels, f"{name}_product")
    factors = [Matern(scale, nu=SMOOTHNESS[name])(x[:, [i]]) for i, scale in enumerate(scales)]
    assert_allclose(kernel(x, x, scales), np.prod(factors, axis=0), rtol=1e-12)
    assert_allclose(kernel(x, x, scales * 1e-30), np.eye(5))


def test_kernels_keep_their_digits_far_from_the_origin():
    x = np.arange(4.0)[:, None]
    assert_allclose(mf.kernels.gaussian(x + 1e12, x + 1e12, np.array([0.7])), RBF(0.7)(x), 1e-12)


def test_quadratic_basis_order():
    assert mf.bases.quadratic(np.array([[2.0, 3.0]])).tolist() == [[1, 2, 3, 4, 6, 9]]


@pytest.mark.parametrize("n", [20, 240], ids=["whole inverse", "inverse by bands"])
def test_forward_mode_hessians_and_vmap_equal_plain_autodiff(n):
    rng = np.random.default_rng(0)
    x, z, point = rng.random((n, 2)), rng.normal(size=n), np.array([0.3, 0.5, 0.2, 0.1])

    def ours(p):
        return mf.likelihoods.single(mf.Params(p[:2], 1.0, p[2], p[3:]), x, z)

    def plain(p):
        squares = (((x[:, None] - x[None]) / p[None, None, :2]) ** 2).sum(2)
        covariance = jnp.exp(-squares / 2) + (p[2] + 1e-10) * jnp.eye(n)
        return jax.scipy.stats.multivariate_normal.logpdf(z, jnp.full(n, p[3]), covariance)

    gradient = jax.jit(jax.grad(plain))(point)
    assert_allclose(jax.jacfwd(ours)(point), gradient, rtol=1e-8)
    assert_allclose(jax.vmap(jax.grad(ours))(np.array([point * 2, point]))[1], gradient, rtol=1e-8)
    assert_allclose(jax.hessian(ours)(point), jax.jit(jax.hessian(plain))(point), rtol=1e-7)
    assert np.isnan(jax.grad(ours)(point * [1, 1, -9, 1])).all()


def test_float32_is_refused_with_the_remedy():
    [(x, z)], [params] = chain_of(1)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        mf.likelihoods.single(params, x.astype("float32"), z, trend=mf.bases.linear)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        mf.kernels.gaussian(x, x, params.length_scales)


def test_shapes_that_would_broadcast_are_refused():
    [(x, z)], [params] = chain_of(1)
    with pytest.raises(ValueError, match=r"z has shape \(15, 1\)"):
        mf.likelihoods.single(params, x, z[:, None], trend=mf.bases.linear)
    with pytest.raises(ValueError, match="length_scales has shape"):
        mf.kernels.gaussian(x, x, np.ones(1))
    with pytest.raises(ValueError, match="trend_coefs has shape"):
        mf.likelihoods.single(params, x, z)
