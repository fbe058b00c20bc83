"""Precision, compilation, `vmap` and batches."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from tests.support import GRID, PLAIN, run_python


def test_a_fresh_process_keeps_its_settings_and_hears_no_warning():
    run_python("""
        import sys, jax, numpy as np
        before = dict(jax.config.values)
        import jaxmfgp as mf
        assert all(getattr(mf, name) for name in mf.__all__)
        model = mf.fit(mf.problems.sine.sample((12, 6)), preset="paper", n_starts=2)
        assert model.predict([0.5]).mean.dtype == np.float64
        assert all(jax.config.values[name] == value for name, value in before.items())
        assert jax.numpy.ones(1).dtype == np.float32
        assert not {"pandas", "matplotlib", "sklearn", "distributed"} & set(sys.modules)
    """)


def test_the_batched_lapack_deadlock_cannot_happen():
    """Twenty starts on 150 rows hang jaxlib 0.10 on two cores, unless LAPACK calls take turns."""
    run_python("""
        import jax, jax.numpy as jnp, numpy as np, jaxmfgp as mf
        levels = mf.problems.park.sample((150, 20))
        x, z = levels[0]
        best = mf.fit([(x, z)], preset=None).log_likelihood
        jax.config.update("jax_enable_x64", True)
        starts = mf.designs.lhs(20, [(-2, 1)] * 5)

        def cost(p):
            return -mf.likelihoods.profile(jnp.exp(p[:4]), jnp.exp(p[4]), x, z)

        def all_likelihoods(p):
            low = mf.Params(jnp.exp(p[:4]), 1.0, jnp.exp(p[4]), jnp.zeros(1))
            high = low._replace(scaling_coefs=jnp.ones(1))
            return (
                mf.likelihoods.single(low, x, z)
                + mf.likelihoods.recursive(high, x, z, mf.Moments(z, jnp.eye(150)))
                + mf.likelihoods.coupled([low, high], levels)
            )

        batched = jax.jit(jax.vmap(jax.grad(all_likelihoods)))
        assert all(np.isfinite(batched(starts)).all() for _ in range(10))
        optima = mf.multistart(cost, starts, bounds=[(-9, 4.6)] * 5, tolerance=1e-3)
        assert abs(-np.nanmin(optima.value) - best) < 0.05
    """)


@pytest.mark.usefixtures("x64")
def test_multistart_composes_with_jit_and_an_outer_vmap():
    starts = np.column_stack([np.linspace(-1.9, 1.9, 34), np.zeros(34)])

    def solve(well):
        def objective(p):
            return (p[0] ** 2 - well**2) ** 2 + (p[1] - 3) ** 2 + jnp.where(p[0] > 1.85, jnp.nan, 0)

        return mf.multistart(objective, starts, bounds=[(-2, 1.9), (-1, 1)])

    optima = jax.jit(jax.vmap(solve))(np.array([0.5, 1.0]))
    assert optima.x.shape == (2, 34, 2) and (optima.status[:, -1] == 3).all()
    for well, x, value, status in zip(
        (0.5, 1.0), optima.x, optima.value, optima.status, strict=True
    ):
        assert (status == 0).sum() > 25 and set(np.sign(x[:, 0]).tolist()) == {-1, 1}
        assert_allclose(abs(x[status == 0]) - np.array([[well, 1]]), 0, atol=1e-4)
        assert_allclose(value[status == 0], 4)
    with pytest.raises(ValueError, match="reversed"):
        mf.multistart(jnp.sum, starts, bounds=[(1, 0), (0, 1)])


def test_new_data_and_a_few_more_rows_compile_nothing(sine_model, caplog):
    sine_model.predict(GRID)
    with jax.log_compiles():
        model = mf.fit(mf.problems.sine.sample((76, 9), seed=5), preset=None)
        for x in (0.3, 0.9, 1.4):
            model = model.update([x], [0.0], level=0).update([x], [0.0], refit=False)
            model.predict(GRID)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
    assert caplog.text.count("Compiling") == 1


@pytest.mark.parametrize(
    ("first", "options"),
    [(0, {}), (1, {}), (0, {"method": "coupled"}), (0, {"preset": "paper", "n_starts": 5})],
    ids=["default", "high-only", "coupled", "paper"],
)
def test_batches_agree_with_single_fits(first, options):
    designs = [mf.problems.sine.sample((80, 10), seed=seed)[first:] for seed in range(3)]
    for design, model in zip(designs, mf.fit_batch(designs, **PLAIN | options), strict=True):
        single = mf.fit(design, **PLAIN | options)
        assert_allclose(model.log_likelihood, single.log_likelihood, atol=1e-3)
        assert_allclose(model.predict(GRID).mean, single.predict(GRID).mean, atol=1e-3)
        assert_allclose(model.predict(GRID).sd, single.predict(GRID).sd, atol=1e-3)


def test_a_bad_data_set_is_named_or_returned(sine_levels):
    designs = [sine_levels, [(GRID, GRID * np.nan)]]
    with pytest.raises(ValueError, match="Data set 1: z of level 0"):
        mf.fit_batch(designs, preset=None)
    assert [type(m) for m in mf.fit_batch(designs, preset=None, errors="return")] == [
        mf.Model,
        ValueError,
    ]
    with pytest.raises(TypeError, match="kernal"):
        mf.fit_batch(designs, preset=None, kernal="gaussian")


@pytest.mark.slow
def test_batches_are_sharded_over_devices():
    run_python(
        """
        import jax, numpy as np, jaxmfgp as mf
        from jaxmfgp._runtime import lanes
        meshes, program = set(), lanes._Lanes
        lanes._Lanes = lambda f, mesh: meshes.add(mesh and mesh.size) or program(f, mesh)
        designs = [mf.problems.sine.sample((230, 10), seed=seed) for seed in range(3)]
        models = mf.fit_batch(designs, preset=None, inference="plugin")
        assert 3 in meshes
        with jax.default_device(device := jax.devices()[1]):
            (small,) = mf.fit_batch([designs[0][1:]], preset=None, inference="plugin")
        assert small.posterior._chains[0][0].conditioned.weights.devices() == {device}
        single = mf.fit(designs[2], preset=None, inference="plugin")
        np.testing.assert_allclose(models[2].predict([0.5]).mean, single.predict([0.5]).mean, 1e-3)
        """,
        XLA_FLAGS=os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3",
    )
