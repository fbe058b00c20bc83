"""A whole solver in one file, as `docs/contributing.md` says that one can be."""

import pickle
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import jaxmfgp as mf
from jaxmfgp._math.types import first_draw
from jaxmfgp._posterior.cokriging import Conditioned, Correction, Workload
from jaxmfgp._runtime.threads import float64
from jaxmfgp._solvers import choice
from jaxmfgp._solvers.solver import Solved, Solver
from tests.support import POINTS, plane_high, plane_levels


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inverted(Conditioned):
    x: np.ndarray
    inverse: np.ndarray
    weights: np.ndarray

    @property
    def workload(self):
        return Workload(len(self.x), len(self.x))

    def at(self, level, query):
        cross = level.covariance.between(level.only_draw, self.x, query.x)
        prior = level.covariance.variance(level.only_draw, query.x)
        variance = prior - (cross * (self.inverse @ cross)).sum(0)
        return Correction((self.weights @ cross)[None], variance[None], (), cross)

    def covariance(self, level, a, b, below):
        return level.covariance.between(level.only_draw, a.x, b.x) - a.own.T @ self.inverse @ b.own


@dataclass(frozen=True)
class FirstRows(Solver):
    """It keeps only the first rows of a lowest level with a zero trend."""

    count: int

    name = "first rows"

    def support_size(self, level):
        return self.count

    def maximise(self, estimator, problem, search):
        fewer = replace(problem, level=problem.level.take(np.arange(self.count)))
        return estimator.maximise(fewer, search)

    def condition(self, level, covariance, draws, below, integrate):
        x, z, params = level.x[: self.count], level.z[: self.count], first_draw(draws)
        with float64():
            matrix = np.array(covariance.between(params, jnp.asarray(x), jnp.asarray(x)))
        matrix += params["noise_variance"] * np.eye(self.count)
        inverse, value = np.linalg.inv(matrix), multivariate_normal(cov=matrix).logpdf(z)
        return Solved(Inverted(x, inverse, inverse @ z), draws, np.array([value]))

    def leave_one_out(self, level, chain, rows):
        raise ValueError("It has no closed form.")

    def arrays(self):
        return {"count": np.array(self.count)}

    @classmethod
    def restored(cls, arrays, level):
        return cls(int(arrays["count"]))


def test_a_new_solver_fits_predicts_and_saves(monkeypatch, tmp_path):
    def choose(level, settings):
        return choice.Exact() if level.parents else FirstRows(40)

    monkeypatch.setitem(choice.SOLVERS, FirstRows.name, FirstRows)
    monkeypatch.setattr("jaxmfgp._fitting.describing.choose_solver", choose)
    (x, z), high = plane_levels()
    model = mf.fit([mf.Level(x, z, trend="zero"), high], preset=None)
    model.save(tmp_path / "model.npz")

    params = model.params[0]
    kernel = params.variance * RBF(params.length_scales)
    reference = GaussianProcessRegressor(kernel, alpha=params.noise_variance, optimizer=None)
    mean, covariance = reference.fit(x[:40], z[:40]).predict(POINTS, return_cov=True)
    for copy in (model, mf.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        p = copy.predict(POINTS, level=0, covariance=True)
        assert_allclose(p.mean, mean, atol=1e-7)
        assert_allclose(p.covariance, covariance, atol=1e-7)
        assert mf.metrics.q2(plane_high(POINTS), copy.predict_mean(POINTS)) > 0.95
