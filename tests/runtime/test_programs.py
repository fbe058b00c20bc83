"""Compiled programs: kept between processes, shared between copies, and bounded."""

import errno
import gc
import os
import pickle
import shutil
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import jaxmfgp as mf
from jaxmfgp._data.functions import checked_basis, checked_kernel
from jaxmfgp._math.linalg import cholesky
from jaxmfgp._runtime import machine, programs, store
from tests.support import PLAIN, POINTS, plane_levels, run_python

MATRIX = np.array([[4.0, 2.0], [2.0, 5.0]])
FIT = """
    import sys, jax, numpy as np, jaxmfgp as mf
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    before, rng = dict(jax.config.values), np.random.default_rng({seed})
    levels = [(x := rng.random(n), np.sin(6 * x) + rng.normal(0, 0.1, n)) for n in (230, 10)]
    model = mf.fit(levels, preset=None)
    print(model.predict(np.linspace(0, 1, 20)).mean.sum(), sum("/compile/" in e for e in events))
    assert dict(jax.config.values).items() >= before.items()
    assert not {{"scipy.stats", "optax"}} & set(sys.modules)
"""


@pytest.fixture(autouse=True)
def no_lookahead_left():
    """An earlier test's fit may still be compiling ahead, and would store that in our folder."""
    for thread in threading.enumerate():
        if thread.name == "jaxmfgp-lookahead":
            thread.join()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxmfgp" / "programs"


@pytest.fixture
def compiles(monkeypatch):
    """Whether a new process would compile one small program, which must be right either way."""

    def compiles():
        monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())
        with compilations() as events:
            assert_array_equal(programs.run(cholesky, MATRIX), [[2, 0], [1, 2]])
        return bool(events)

    return compiles


@contextmanager
def compilations():
    events = []

    def listen(name, *_, **__):
        events.extend([name] * name.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_later_process_neither_traces_nor_compiles(folder):
    with ThreadPoolExecutor(2) as side_by_side:
        first, second = (
            out.split() for out in side_by_side.map(run_python, [FIT.format(seed=0)] * 2)
        )
    assert first[0] == second[0] and int(first[1]) + int(second[1]) > 0
    assert run_python(FIT.format(seed=0)).split() == [first[0], "0"]
    assert run_python(FIT.format(seed=1)).split()[1] == "0"
    # Two sizes of level 0, its conditioning, the moments, EM, the top level's search, sampler
    # and conditioning, and prediction: the lookahead compiled nothing that went unused.
    assert [stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()] == [0o600] * 9
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_stored_broken(folder, tmp_path):
    script = f"""
        import numpy as np, jaxmfgp as mf
        mf.enable_compilation_cache({str(tmp_path / "jax")!r})
        params = mf.Params([1.0], 1.0, 0.1, [0.0])
        print(mf.Model.from_params([([0, 1, 2], [0, 1, 0])], [params]).predict([0.5]).mean)
    """
    expected = run_python(script)
    shutil.rmtree(folder)
    assert any((tmp_path / "jax").iterdir())
    assert run_python(script) == run_python(script) == expected


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another's", "not a program"])
def test_a_damaged_entry_is_compiled_and_stored_again(damage, folder, compiles):
    assert compiles() and not compiles()
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    if damage == "another's":
        store.write("other", content[32:])
        (folder / "other").replace(entry)
    elif damage == "not a program":
        store.write(entry.name, pickle.dumps("text"))
    else:
        flipped = content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]
        entry.write_bytes({"empty": b"", "cut": content[:-9], "flipped": flipped}[damage])
    assert compiles() and not compiles()


@pytest.mark.parametrize("exposure", ["folder", "file", "owner", "link"])
def test_what_others_could_have_written_is_ignored(exposure, folder, compiles, monkeypatch):
    assert compiles()
    if exposure == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    elif exposure == "link":
        folder.symlink_to(folder.rename(folder.with_name("elsewhere")))
    else:
        path = folder if exposure == "folder" else next(folder.iterdir())
        path.chmod(path.stat().st_mode | stat.S_IWGRP)
    assert compiles()
    assert compiles() == (exposure != "file")  # only a file can be replaced


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_costs_only_the_compilation(code, folder, compiles, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace" if code == errno.ENOSPC else "mkdir", refuse)
    assert compiles() and compiles() and not list(folder.glob("*"))


def test_it_can_be_switched_off(folder, compiles, monkeypatch):
    monkeypatch.setenv("JAXMFGP_NO_CACHE", "1")
    assert compiles() and compiles() and not folder.parent.exists()


def test_the_folder_is_under_home_unless_xdg_names_another(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative paths are invalid")
    store.write("name", b"content")
    assert (tmp_path / ".cache/jaxmfgp/programs/name").exists() and store.read("name") == b"content"


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 3500)
    for age, name in enumerate("abc"):
        store.write(name, bytes(1000))
        os.utime(folder / name, (age, age))
    store.read("a")
    store.write("d", bytes(1000))
    assert sorted(os.listdir(folder)) == ["a", "c", "d"]


@pytest.mark.parametrize("change", ["source", "version", "processor", "flags", "setting"])
def test_whatever_can_change_a_program_changes_its_name(
    change, folder, compiles, monkeypatch, request
):
    assert compiles()
    request.addfinalizer(store._installation.cache_clear)
    store._installation.cache_clear()
    if change == "source":
        read = Path.read_bytes
        monkeypatch.setattr(
            Path, "read_bytes", lambda p: read(p) + b"#" * (p.name == "cokriging.py")
        )
    elif change == "version":
        monkeypatch.setattr(store, "version", lambda name: "0.0")
    elif change == "processor":
        monkeypatch.setattr(machine, "processor", lambda: "another")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    with jax.default_matmul_precision("highest" if change == "setting" else None):
        assert compiles() and not compiles()


def test_the_users_xla_flags_win_over_the_librarys_options(monkeypatch):
    for flags, level in (("", 1), ("--xla_backend_optimization_level=3", None)):
        monkeypatch.setenv("XLA_FLAGS", flags)
        options = programs._known_options.__wrapped__(False)
        assert options.get("xla_backend_optimization_level") == level


def test_an_option_that_xla_has_dropped_is_logged_and_the_others_stay(monkeypatch, caplog):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setitem(programs._QUICK_TO_COMPILE, "xla_cpu_long_gone", False)
    with caplog.at_level("INFO", "jaxmfgp"):
        options = programs._known_options.__wrapped__(False)
    assert "xla_cpu_long_gone" not in options and options["xla_backend_optimization_level"] == 1
    assert "xla_cpu_long_gone" in caplog.text


def test_source_edited_after_its_import_stores_nothing(folder, compiles, monkeypatch):
    monkeypatch.setattr(mf, "_IMPORTED_AT", 0.0)
    assert compiles() and compiles()


def power_kernel(power):
    return lambda a, b, scales: (1 + mf.kernels.squared_distance(a, b, scales)) ** -power


def fitted(kernel, **options):
    return mf.fit(plane_levels()[1:], kernel=kernel, inference="plugin", **PLAIN | options).predict(
        POINTS
    )


def test_copies_of_a_users_function_compile_once_and_are_never_stored(folder):
    kernel, trend = power_kernel(1.0), lambda x: jnp.cos(x)
    expected = fitted(kernel, trend=trend).mean
    with compilations() as events:
        for _ in range(3):
            kernel, trend = pickle.loads(cloudpickle.dumps((kernel, trend)))
            assert_array_equal(fitted(kernel, trend=trend).mean, expected)
    assert not events and not list(folder.glob("*"))


@dataclass
class Cauchy:
    """As a dataclass that can change, it has no hash."""

    power: float

    def __call__(self, a, b, scales):
        return (1 + mf.kernels.squared_distance(a, b, scales)) ** -self.power


def test_a_sweep_over_what_a_kernel_reads_gives_each_model_its_own():
    kernel, params = Cauchy(1.0), [mf.Params([0.4, 0.6], 1.0, 0.1, [0.0])]
    (x, z), closure = plane_levels()[1], lambda *arguments: kernel(*arguments)
    squares, models = cdist(x / [0.4, 0.6], x / [0.4, 0.6], "sqeuclidean"), []
    for kernel.power in (0.5, 3.0):
        law = multivariate_normal(cov=(1 + squares) ** -kernel.power + 0.1 * np.eye(14))
        for given in (kernel, closure):
            models.append(mf.Model.from_params([(x, z)], params, kernel=given))
            assert models[-1].log_likelihood == pytest.approx(law.logpdf(z))
    # The first model keeps a copy of the object. The second cannot, and must not mix two kernels.
    matrix = (1 + squares) ** -0.5
    expected = matrix @ np.linalg.solve(matrix + 0.1 * np.eye(14), z)
    assert_allclose(models[0].predict_mean(x), expected, atol=1e-6)
    with pytest.raises(ValueError, match="no longer returns what it did"):
        models[1].predict(x, gradients=True)


def test_a_trend_that_reads_a_changed_variable_is_compiled_anew():
    frequency = 1.0

    def trend(x):
        return jnp.sin(frequency * x)

    first = checked_basis("trend", "", trend, POINTS)
    frequency = 2.0
    assert checked_basis("trend", "", trend, POINTS) != first


def test_a_fit_works_with_jit_disabled():
    with jax.disable_jit():
        found = fitted("gaussian").mean
    assert_array_equal(found, fitted("gaussian").mean)


@pytest.mark.parametrize("exposed", ["folder", "parent", "file"])
def test_jaxs_cache_is_not_enabled_where_others_can_write(exposed, tmp_path):
    folder = tmp_path / "parent" / "folder"
    folder.mkdir(0o755, parents=True)
    (folder / "file").touch()
    {"folder": folder, "parent": folder.parent, "file": folder / "file"}[exposed].chmod(0o777)
    with pytest.warns(UserWarning, match="Other users can write"):
        mf.enable_compilation_cache(folder)
    assert jax.config.values["jax_compilation_cache_dir"] != str(folder)


def test_functions_that_differ_in_any_way_share_nothing():
    def weighted(weights):
        inner = jax.jit(lambda scales: scales * jnp.asarray(weights).sum())
        return lambda a, b, scales: mf.kernels.gaussian(a, b, inner(scales))

    def with_nugget(size):
        return lambda a, b, s: mf.kernels.gaussian(a, b, s) + (size if len(a) == len(b) else 0)

    def with_slope(factor):
        same = jax.custom_jvp(lambda s: s)
        same.defjvp(lambda s, change: (s[0], factor * change[0]))
        return lambda a, b, scales: mf.kernels.gaussian(a, b, same(scales))

    def calling_back(value):
        shape = jax.ShapeDtypeStruct((), float)
        return lambda x: x + jax.pure_callback(lambda: np.float32(value), shape.update(dtype="f4"))

    many = np.ones(5000)
    for make, one, other in [
        (power_kernel, 1.0, np.nextafter(1.0, 2)),
        (weighted, many, many + (np.arange(5000) == 2500)),
        (with_nugget, 0.1, 0.2),
        (with_slope, 1.0, 2.0),
    ]:
        first, again, second = (checked_kernel("", make(value), 2) for value in (one, one, other))
        assert first == again != second
    first, second = (checked_basis("", "", calling_back(value), POINTS) for value in (1, 2))
    assert first != second


@pytest.mark.slow
def test_programs_in_memory_level_off(monkeypatch):
    monkeypatch.setattr(programs, "_in_memory", type(programs._in_memory)())
    monkeypatch.setattr(programs, "MOST_IN_MEMORY", 4)
    (client,), counts = {device.client for device in jax.devices()}, []
    (x, z), params = plane_levels()[1], [mf.Params([1, 1], 1.0, 0.1, [0.0])]
    for power in range(1, 7):
        model = mf.Model.from_params([(x, z)], params, kernel=power_kernel(float(power)))
        own = (1 + ((x[:, None] - x[None]) ** 2).sum(2)) ** -power
        assert_allclose(
            model.predict(x).mean, own @ np.linalg.solve(own + 0.1 * np.eye(14), z), 1e-6
        )
        gc.collect()
        counts.append(len(client.live_executables()))
    assert max(counts[2:]) <= counts[1]


def test_threads_that_want_one_program_compile_it_once(folder):
    programs.run(cholesky, MATRIX)  # the first program of a process also tries the options
    with compilations() as events, ThreadPoolExecutor(4) as pool:
        roots = list(pool.map(lambda k: programs.run(cholesky, k**2 * np.eye(7)), range(1, 5)))
    assert len(events) == 1 and [np.asarray(root)[0, 0] for root in roots] == [1, 2, 3, 4]
