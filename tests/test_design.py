"""What `docs/contributing.md` promises of the code's structure."""

import inspect
from dataclasses import dataclass, replace

import numpy as np
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct

import jaxmfgp as mf
from jaxmfgp._covariance.space import Log, Parameter, Prior
from jaxmfgp._covariance.term import Term
from jaxmfgp._data import options
from jaxmfgp._fitting import describing
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import assert_samples_match, plane_levels


def test_every_option_reaches_fit_the_regressor_and_a_level():
    declared = {name: o.default for name, o in (options.SETTINGS | options.LEVEL_OPTIONS).items()}
    declared |= {"categorical": None, "periodic": None}
    assert mf.fit.__kwdefaults__ == declared | {"progress": None, "allow_missing": False}
    declared["random_state"] = declared.pop("seed")
    assert MultiFidelityRegressor().get_params() == declared | {"level_column": None}
    data = "x", "z", "gradients", "gradient_noise"
    assert list(inspect.signature(mf.Level).parameters) == [*data, *options.LEVEL_OPTIONS]


def test_the_offered_names_are_those_of_the_functions():
    assert (tuple(KERNELS), tuple(BASES)) == (options.KERNEL_NAMES, options.BASIS_NAMES)
    assert all(getattr(mf.kernels, name) is kernel for name, kernel in KERNELS.items())


@dataclass(frozen=True)
class Slope(Term):
    """A straight line through the origin, with a normal prior on its slope."""

    def parameters(self, context):
        yield Parameter(
            name="slope_ratio",
            label="relative slope",
            is_variance=True,
            domain="above 0",
            guess=np.array(1.0),
            transform=Log(np.array(1.0)),
            bounds=(-3.0, 9.0),
            starts=(-1.0, 1.0),
            prior=Prior(1.0, 2.0),
        )

    def between(self, params, a, b, below):
        return params["variance"] * params["slope_ratio"] * a @ b.T

    def variance(self, params, x):
        return params["variance"] * params["slope_ratio"] * (x**2).sum(1)

    def draw_features(self, params, level, shape, rng):
        return rng.normal(size=(shape[0], len(level.span)))

    def samples(self, params, features, x, below, count):
        return (params["variance"] * params["slope_ratio"]) ** 0.5 * features @ x.T

    def findings(self, level, draws):
        yield f"Level {level.index} has a slope."


def test_a_new_term_needs_only_its_class_and_a_place_in_the_covariance(monkeypatch, tmp_path):
    usual = describing._covariance

    def with_slope(*arguments, **options):
        plain = usual(*arguments, **options)
        return replace(plain, terms=(*plain.terms, Slope()))

    monkeypatch.setattr(describing, "_covariance", with_slope)
    x = plane_levels()[1][0][:, :1]
    z = 6 * x[:, 0] + np.sin(9 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.1, len(x))
    model, far = (
        mf.fit([(x, z)], preset=None, trend="zero", inference="plugin"),
        np.array([[0.4], [3.0]]),
    )
    model.save(tmp_path / "model.npz")

    (params,), saved = model.params, np.load(tmp_path / "model.npz")
    with saved:
        slope = params.variance * saved["level0/params/slope_ratio"].item()
    kernel = params.variance * RBF(params.length_scales) + slope * DotProduct(0, "fixed")
    reference = GaussianProcessRegressor(kernel, alpha=params.noise_variance, optimizer=None)
    assert_allclose(model.log_likelihood, reference.fit(x, z).log_marginal_likelihood(), rtol=1e-6)
    p = mf.load(tmp_path / "model.npz").predict(far)
    assert_allclose([p.mean, p.sd], reference.predict(far, return_std=True), rtol=1e-5)
    without_first = reference.fit(x[1:], z[1:]).predict(x[:1])
    assert_allclose(model.leave_one_out().mean[:1], without_first, rtol=1e-5)
    assert_samples_match(model, far)
    assert slope > 5 and "relative slope" in str(model) and "has a slope" in str(model.structure[0])
