import io
import json
import pickle
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmfgp as mf
from tests.support import EDITS, PLAIN, POINTS, mutated, plane_levels

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
    model = mf.fit(plane_levels(), **PLAIN | options)
    model.save(tmp_path / "no_suffix")
    assert_same(mf.load(tmp_path / "no_suffix"), model)
    assert_same(pickle.loads(pickle.dumps(model)), model)


def test_a_posterior_and_the_levels_pickle_too(plane_model):
    posterior, levels = pickle.loads(pickle.dumps((plane_model.posterior, plane_model.levels)))
    with jax.enable_x64(True):
        assert_allclose(posterior.mean(POINTS), plane_model.predict_mean(POINTS))
    assert_same(mf.fit(levels, preset=None), plane_model)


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
    model, path = mf.fit([low, mf.Level(*high, trend=jnp.cos)], preset=None), tmp_path / "model.npz"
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


FUZZ = settings(max_examples=300, suppress_health_check=list(HealthCheck), deadline=None)
JUNK = st.sampled_from([None, True, -1, 1.5, 10**30, "", "auto", [], [[]], [None], ["a"], {}])


@FUZZ
@given(edits=EDITS, in_place=st.booleans())
@example(edits=[(0.0078125, 0, b"\x00")], in_place=True)  # in an array's header
def test_a_mutated_file_is_refused_or_read_right(edits, in_place, plane_model, saved):
    if in_place:
        edits = [(share, len(insert), insert) for share, _, insert in edits]
    (path := saved.with_name("mutated")).write_bytes(mutated(saved.read_bytes(), edits))
    try:
        assert_array_equal(mf.load(path).levels[1].z, plane_model.levels[1].z)
    except ValueError as error:
        assert "mutated" in str(error)


@settings(FUZZ, max_examples=250)
@given(data=st.data())
def test_any_header_gives_an_error_or_a_model_that_prints_and_saves(data, tmp_path):
    with np.load(FIXTURES / "version2_auto.npz") as file:
        arrays = dict(file)
    node = header = json.loads(arrays["header"].tobytes())
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 4))):
            break
        node = node[key]
    node[key] = data.draw(JUNK)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path := tmp_path / "model.npz", **arrays)
    try:
        model = mf.load(path)
    except ValueError as error:
        assert "model.npz" in str(error)
    else:
        model.save(path)
        assert str(mf.load(path)) == str(model)


CONTAINERS = [
    lambda x, z: (x.tolist(), z[:, None]),
    lambda x, z: (x.astype("float32"), jnp.asarray(z)),
    lambda x, z: (xr.DataArray(x, name="x"), xr.DataArray(z, name="z")),
    lambda x, z: (pd.DataFrame(x), pd.Series(z, name=("a", 1))),
    lambda x, z: (pd.DataFrame(x, columns=[1, 0]), pd.DataFrame(z)),
    lambda x, z: (
        pd.DataFrame(x, columns=["", "\udc80\n"]).astype("Float64"),
        pd.Series(z, name=""),
    ),
]


@pytest.mark.filterwarnings("ignore::jaxmfgp.FitWarning")
@settings(FUZZ, max_examples=25)
@given(
    container=st.sampled_from(CONTAINERS),
    options=st.fixed_dictionaries(
        {},
        optional={
            "noise": st.sampled_from([0, np.float32(0.01), np.full((14, 1), 0.01)]),
            "kernel": st.sampled_from([np.str_("gaussian"), mf.kernels.gaussian]),
            "priors": st.just(mf.Priors(length_scale=np.array([1, 2]), rho=np.int8(1))),
            "seed": st.sampled_from([np.uint8(3), 2**70]),
            "n_starts": st.just(np.int64(3)),
            "preset": st.just("auto"),
            "robust": st.sampled_from([np.True_, False]),
            "warp": st.booleans(),
            "output_transform": st.sampled_from(["log", "auto"]),
            "inference": st.just("plugin"),
        },
    ),
)
def test_whatever_save_writes_load_reads(container, options, tmp_path):
    x, z = plane_levels()[1]
    model = mf.fit([container(x, np.exp(z))], **PLAIN | options)
    model.save(tmp_path / "model.npz")
    for copy in (mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert (str(copy), copy.input_names) == (str(model), model.input_names)
        assert_allclose(copy.predict_mean(POINTS), model.predict_mean(POINTS))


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
