import gc
import os

import jax
import pytest
from hypothesis import settings

import jaxmfgp as mf
from jaxmfgp._decisions.goals import optimum
from jaxmfgp._tables.columns import levels_from
from jaxmfgp._tables.table import Dialect, read_table
from tests import speed

os.environ["MPLBACKEND"] = "agg"
# Each of pytest's workers has one core. A second BLAS thread would only spin and wait.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
speed.set_up()
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # source lines in compiled code take time too
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000)  # tracing makes many objects, and the collector would walk them all often
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Processes share what they compile, and nothing is written to the user's home."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    os.environ["XDG_STATE_HOME"] = str(shared / "state")
    os.environ.pop("JAXMFGP_NO_CACHE", None)


@pytest.fixture
def x64():
    """For the pure core. All other tests run with float64 off, as most users do."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def sine_levels():
    return mf.problems.sine.sample((80, 10), seed=1)


@pytest.fixture(scope="session")
def sine_model(sine_levels):
    return mf.fit(sine_levels, preset=None)


@pytest.fixture(scope="session")
def plane_model():
    from tests.support import plane_levels

    return mf.fit(plane_levels(), preset=None)


@pytest.fixture
def best_so_far(monkeypatch):
    """Improvement is on the best row. A further target would depend on the points on offer."""
    monkeypatch.setattr(optimum, "aiming_further", lambda plain, *_: plain)


@pytest.fixture
def read(tmp_path):
    """Reads files of these contents as `jaxmfgp fit` does, and gives the last one's frame."""

    def read(*contents, target=None, inputs=None, categorical=(), **dialect):
        paths = [tmp_path / f"table{i}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        tables = [read_table(str(path), Dialect(**dialect)) for path in paths]
        found = levels_from(tables, target, inputs, categorical)
        found.frames[-1].attrs["notes"] = found.notes[-1]
        return found.frames[-1]

    return read
