"""Forks, threads, Ctrl-C, containers, and other libraries' contracts."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp._runtime import lanes, machine, threads
from tests.support import PLAIN, POINTS, plane_levels, run_python


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_works_or_raises_at_once():
    run_python("""
        import multiprocessing, operator, warnings, jax.numpy as jnp, jaxmfgp as mf, pytest

        warnings.filterwarnings("ignore", ".*fork")

        def wave(x):
            return jnp.cos(x)

        def model(trend="constant"):
            levels, params = [([0, 1, 2], [0, 1, 0])], [mf.Params([1], 1, 0.1, [0])]
            return mf.Model.from_params(levels, params, trend=trend)

        def in_child(function, *arguments):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(function, arguments).get(100)

        assert in_child(model).params[0].variance == 1  # JAX has not started here
        predict, levels = operator.methodcaller("predict", [0.5]), mf.problems.sine.sample((9, 5))
        predictions = [(predict, model(trend)) for trend in ("constant", wave)]
        for call in [*predictions, (mf.fit, levels), (mf.fit_batch, [levels])]:
            with pytest.raises(RuntimeError, match="spawn.*joblib"):
                in_child(*call)
    """)


def test_blas_gets_its_threads_back_from_another_thread(request):
    def counts():
        return [
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        ]

    before = [library.num_threads for library in threads._blas_libraries()]
    request.addfinalizer(lambda: threads._set_blas_threads(before))
    threads._set_blas_threads([2] * len(before))
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        two_each = counts()
        first.submit(threads.one_blas_thread.__enter__).result()
        assert 1 in counts()
        second.submit(threads.one_blas_thread.__exit__).result()
        assert counts() == two_each and 2 in two_each


def test_ctrl_c_stops_a_batch_within_an_evaluation(monkeypatch, request):
    # A process that a shell starts in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    raised, workers, ticks = threading.Event(), set(), []

    def tick(*_):
        workers.add(threading.current_thread())
        ticks.append(raised.is_set())
        if len(ticks) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if len(ticks) >= 5:
            raised.wait(100)

    monkeypatch.setattr(lanes, "tick", tick)
    with pytest.raises(KeyboardInterrupt):
        mf.fit_batch([plane_levels(seed) for seed in range(40)], preset=None, errors="return")
    raised.set()
    for worker in list(workers):
        worker.join(100)
    assert len(ticks) < 5 + machine.cores()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "50000 100000",
                "job/step/cpu.max": "max 100000",
                "memory.max": "1000000000",
            },
        ),
        (
            "4:cpu,cpuacct:/pod\n3:memory:/pod",
            {
                "cpu/cpu.cfs_quota_us": "90",
                "cpu/cpu.cfs_period_us": "100",
                "memory/pod/memory.limit_in_bytes": "1000000000",
            },
        ),
    ],
)
def test_a_containers_limits_count(membership, files, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_limits", machine._limits.__wrapped__)
    assert machine.cores() == 1
    with pytest.raises(ValueError, match=r"may use 1\.0 GB"):
        mf.fit([(np.arange(4000), np.arange(4000))], preset=None)


def test_a_loaded_posterior_is_first_used_inside_jit(plane_model, tmp_path, x64):
    plane_model.save(tmp_path / "model.npz")
    loaded = mf.load(tmp_path / "model.npz")
    mean = jax.jit(lambda x: loaded.posterior.mean(x))(POINTS)
    assert_allclose([mean, loaded.predict_mean(POINTS)], [plane_model.predict_mean(POINTS)] * 2)


def test_shard_map_and_strict_promotion(x64):
    mesh, rows = Mesh(np.array(jax.devices()[:1]), ("rows",)), PartitionSpec("rows")
    x, z = plane_levels(sizes=(240, 2))[0]
    with jax.numpy_dtype_promotion("strict"):
        posterior = mf.load(Path(__file__).parents[1] / "fixtures" / "version2_auto.npz").posterior

    def likelihood(scales):
        return mf.likelihoods.profile(scales, 0.1, x, z)

    def everything(points):
        own = posterior.moments(points).covariance.sum(1) + posterior.variance(points)
        return own[:, None] + jax.grad(likelihood)(points[0])[None]

    expected = jax.jit(everything)(POINTS)
    with jax.numpy_dtype_promotion("strict"):
        sharded = jax.jit(jax.shard_map(everything, mesh=mesh, in_specs=rows, out_specs=rows))
        assert_allclose(sharded(POINTS), expected)


def test_the_batches_of_an_accelerator_give_the_answers_of_a_cpu():
    """Batched LAPACK calls would wait for each other on two threads, so the child has many."""
    code = """
        from jaxmfgp._math import linalg
        from tests.runtime.test_processes import answers_of_two_solvers
        linalg.is_on_cpu = lambda: False
        print(*answers_of_two_solvers())
    """
    batched = run_python(code, JAXMFGP_NO_CACHE="1", PJRT_NPROC="32", NPROC="32")
    assert_allclose(np.array(batched.split(), float), answers_of_two_solvers(), rtol=1e-4)


def answers_of_two_solvers():
    models = (mf.fit(plane_levels()[:1], **PLAIN | options) for options in ({}, {"n_neighbors": 8}))
    return np.hstack([np.r_[(p := m.predict(POINTS)).mean, p.sd, m.log_likelihood] for m in models])
