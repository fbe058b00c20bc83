import io
import json
import pickle
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmfgp as mf
from tests.support import POINTS, plane_levels

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(plane_model, tmp_path):
    plane_model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def assert_same(left, right):
    p, q = left.predict(POINTS), right.predict(POINTS)
    assert_allclose([p.mean, p.variance], [q.mean, q.variance], rtol=0, atol=1e-10)
    assert (str(left), left.reports, p.noise_variance) == (
        str(right),
        right.reports,
        q.noise_variance,
    )


@pytest.mark.parametrize(
    "options", [{}, {"method": "coupled"}, {"noise": 0.0, "inference": "plugin"}], ids=str
)
def test_saving_and_pickling_keep_the_whole_model(options, tmp_path):
    model = mf.fit(plane_levels(), **options)
    model.save(tmp_path / "no_suffix")
    assert_same(mf.load(tmp_path / "no_suffix"), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)


def test_size_is_linear_in_the_rows(tmp_path):
    model = mf.Model.from_params(plane_levels(sizes=(400, 2))[:1], [mf.Params([1, 1], 1, 1, [0])])
    model.save(tmp_path / "model.npz")
    assert max((tmp_path / "model.npz").stat().st_size, len(pickle.dumps(model))) < 400 * 24 + 8000


@pytest.mark.parametrize("name", ["averaged", "inducing"])
def test_version_1_files_still_open(name):
    expected = json.loads((FIXTURES / "version1.json").read_text())[name]
    model = mf.load(FIXTURES / f"version1_{name}.npz")
    p = model.predict(expected["x"])
    assert_allclose([p.mean, p.variance], [expected["mean"], expected["variance"]], atol=1e-8)
    assert (p.noise_variance, model.log_likelihood) == pytest.approx(expected["scalars"])
    assert model.input_names == ("span", "angle") and len(model.reports[0].starts) == 20


def test_a_users_function_is_passed_again_and_recognised(tmp_path):
    low, high = plane_levels()
    model, path = mf.fit([low, mf.Level(*high, trend=jnp.cos)]), tmp_path / "model.npz"
    model.save(path)
    assert_same(mf.load(path, trend=jnp.cos), model)
    assert_same(mf.load(path, trend=[None, jnp.cos]), model)
    with pytest.raises(ValueError, match=r"level 1 .* trend=function"):
        mf.load(path)
    with pytest.raises(ValueError, match="differs"):
        mf.load(path, trend=jnp.sin)


def test_a_failed_save_leaves_the_old_file_whole(plane_model, saved, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        plane_model.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_truncated_or_corrupted_files_are_refused_or_read_right(plane_model, saved):
    content, rng = saved.read_bytes(), np.random.default_rng(0)
    for length in (0, 3, 500, len(content) - 30):
        saved.write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged"):
            mf.load(saved)
    for place in rng.integers(len(content), size=300):
        saved.write_bytes(content[:place] + bytes([content[place] ^ 255]) + content[place + 1 :])
        try:
            model = mf.load(saved)
        except ValueError:
            continue
        assert_array_equal(model.levels[1].z, plane_model.levels[1].z)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": np.frombuffer(b'{"format": "jaxmfgp", "version": 99}', np.uint8)}, "upgrade"),
        ({"header": np.zeros(3)}, "not a jaxmfgp model"),
        ({"level0/z": np.array([None], object)}, "not a jaxmfgp model"),
        ({"level1/draws/variance": -np.ones(64)}, "above 0"),
        ({"level1/draws/length_scales": np.ones((64, 3))}, "shape"),
    ],
)
def test_foreign_and_newer_files(change, message, saved):
    with np.load(saved) as arrays:
        edited = dict(arrays) | change
    np.savez(saved, **edited)
    with pytest.raises(ValueError, match=message):
        mf.load(saved)


def test_absurd_declared_sizes(saved):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("inducing.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares a size"):
        mf.load(saved)
