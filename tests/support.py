"""Independent answers in dense NumPy, and data that many tests share."""

import os
import subprocess
import sys
import textwrap
from dataclasses import replace

import jax
import numpy as np
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import jaxmfgp as mf
from jaxmfgp._fitting.fitted_level import stacked
from jaxmfgp._model.parts import Parts
from tests.speed import on_all_cores

PLAIN = {"preset": None}  # the quick model, for tests that are not about what a fit chooses
GRID = np.linspace(0, 2, 15)
POINTS = np.random.default_rng(7).random((9, 2))


def plane_high(x):
    return 1.5 * np.sin(4 * x[:, 0]) * np.cos(2 * x[:, 1]) + x[:, 1] ** 2


def plane_low(x):
    return np.sin(4 * x[:, 0]) * np.cos(2 * x[:, 1])


def plane_levels(seed=0, sizes=(75, 14), noise=0.05):
    """Two inputs. Tests keep to these sizes where they can, since each new one compiles."""
    rng = np.random.default_rng(seed)
    inputs = [rng.random((n, 2)) for n in sizes]
    return [
        (x, function(x) + noise * rng.normal(size=len(x)))
        for x, function in zip(inputs, (plane_low, plane_high), strict=True)
    ]


def chain_of(count, seed=0):
    """Non-nested levels, with parameters for a linear trend and a linear rho."""
    rng = np.random.default_rng(seed)
    levels = [(rng.random((n, 2)), rng.normal(size=n)) for n in (15, 11, 9)[:count]]
    params = [
        mf.Params(
            rng.uniform(0.3, 0.8, 2),
            rng.uniform(0.5, 2),
            rng.uniform(0.05, 0.2),
            rng.normal(size=3),
            rng.normal(size=3 if k else 0),
        )
        for k in range(count)
    ]
    return levels, params


def affine(x, coefs):
    return np.c_[np.ones(len(x)), x][:, : len(coefs)] @ coefs


class Dense:
    """Kennedy and O'Hagan's model with Gaussian kernels, straight from its definition."""

    def __init__(self, levels, params):
        self.params, self.sets = params, [(x, k) for k, (x, _) in enumerate(levels)]
        self.z = np.concatenate([z for _, z in levels])
        noise = [
            np.full(len(z), p.noise_variance) for (_, z), p in zip(levels, params, strict=True)
        ]
        self.matrix = np.vstack([self.cross(*s) for s in self.sets]) + np.diag(
            np.concatenate(noise)
        )
        self.residual = self.z - np.concatenate([self.prior_mean(*s) for s in self.sets])

    def weight(self, x, source, level):
        factors = [affine(x, p.scaling_coefs) for p in self.params[source + 1 : level + 1]]
        return np.prod([np.ones(len(x)), *factors], axis=0)

    def prior_mean(self, x, level):
        own = enumerate(self.params[: level + 1])
        return sum(self.weight(x, k, level) * affine(x, p.trend_coefs) for k, p in own)

    def prior(self, a, i, b, j):
        return sum(
            np.outer(self.weight(a, k, i), self.weight(b, k, j))
            * p.variance
            * np.exp(-cdist(a / p.length_scales, b / p.length_scales, "sqeuclidean") / 2)
            for k, p in enumerate(self.params[: min(i, j) + 1])
        )

    def cross(self, x, level):
        return np.hstack([self.prior(x, level, *s) for s in self.sets])

    def mean(self, x, level):
        weights = np.linalg.solve(self.matrix, self.residual)
        return self.prior_mean(x, level) + self.cross(x, level) @ weights

    def covariance(self, a, i, b, j):
        solved = np.linalg.solve(self.matrix, self.cross(b, j).T)
        return self.prior(a, i, b, j) - self.cross(a, i) @ solved

    def log_likelihood(self):
        return multivariate_normal(cov=self.matrix).logpdf(self.residual)


def assert_samples_match(model, x, tolerance=0.15):
    """Function samples have the prediction's moments, up to their Monte Carlo error."""
    values, p = model.sample_functions(2048)(x), model.predict(x, covariance=True)
    assert_allclose((values.mean(0) - p.mean) / p.sd, 0, atol=tolerance)
    assert_allclose(values.std(0) / p.sd, 1, atol=tolerance)
    if p.mean.ndim == 1:
        assert_allclose(np.corrcoef(values.T), p.covariance / np.outer(p.sd, p.sd), atol=tolerance)
    return values


def any_rows(width):
    return jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"rows, {width}"), np.float64)


def assert_exports_for_any_number_of_rows(model, x):
    posterior, p = model.posterior, model.predict(x)
    with jax.enable_x64():
        moments = jax.jit(lambda x: (posterior.mean(x), posterior.variance(x)))
        exported = jax.export.export(moments)(any_rows(x.shape[1]))
        assert_allclose(exported.call(x), [p.mean, p.variance], rtol=1e-5, atol=1e-9)


@on_all_cores()
def run_python(code, timeout=200, **environment):
    """Run code in a fresh process, with warnings as errors, and return its output."""
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | environment,
    )
    assert (result.returncode, result.stderr) == (0, ""), result.stderr
    return result.stdout


def cauchy(a, b, length_scales):
    """A user's kernel. A pickled fixture names it, so it must stay here."""
    return 1 / (1 + mf.kernels.squared_distance(a, b, length_scales))


_INSERTS = st.binary(max_size=3) | st.text('0.,;e-"#()[] \t\n=', max_size=4).map(str.encode)
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), _INSERTS), min_size=1, max_size=4)


def mutated(content, edits):
    """Each edit is a place, as a share of the length, how many bytes go there, and what comes."""
    for share, length, insert in edits:
        at = int(share * len(content))
        content = content[:at] + insert + content[at + length :]
    return content


def with_levels(model, levels):
    """A one-output model with these fitted levels in the place of its own."""
    state = replace(model._state, top=stacked(levels), known_log_likelihood=None)
    return mf.Model(Parts.of(state))
