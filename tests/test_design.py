"""What `docs/contributing.md` promises of the code's structure."""

import inspect

import numpy as np
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RationalQuadratic

import jaxmfgp as mf
from jaxmfgp._covariance import stationary as process
from jaxmfgp._data import options
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._parameters import mean as parameters
from jaxmfgp._parameters.space import Parameter, Prior
from jaxmfgp._parameters.transforms import Log
from jaxmfgp.sklearn import MultiFidelityRegressor
from tests.support import plane_levels


def test_every_option_reaches_fit_the_regressor_and_a_level():
    declared = {name: o.default for name, o in (options.SETTINGS | options.LEVEL_OPTIONS).items()}
    declared["categorical"] = None
    assert mf.fit.__kwdefaults__ == declared | {"progress": None}
    declared["random_state"] = declared.pop("seed")
    assert MultiFidelityRegressor().get_params() == declared | {"level_column": None}
    assert list(inspect.signature(mf.Level).parameters) == ["x", "z", *options.LEVEL_OPTIONS]


def test_the_offered_names_are_those_of_the_functions():
    assert (tuple(KERNELS), tuple(BASES)) == (options.KERNEL_NAMES, options.BASIS_NAMES)
    assert all(getattr(mf.kernels, name) is kernel for name, kernel in KERNELS.items())


def test_a_new_kernel_parameter_needs_only_a_declaration_and_a_formula(monkeypatch, tmp_path):
    def mixing(problem):
        return Parameter(
            name="mixing",
            label="scale mixing",
            domain="above 0",
            guess=np.array(1.0),
            transform=Log(np.array(1.0)),
            bounds=(-3.0, 3.0),
            starts=(-1.0, 1.0),
            prior=Prior(1.0, 1.0),
        )

    def rational_quadratic(kernel, params, a, b):
        squares = mf.kernels.squared_distance(a, b, params["length_scales"])
        return params["variance"] * (1 + squares / (2 * params["mixing"])) ** -params["mixing"]

    monkeypatch.setattr(parameters, "DECLARATIONS", [*parameters.DECLARATIONS, mixing])
    monkeypatch.setattr(process, "covariance", rational_quadratic)
    x, z = plane_levels()[1]
    x = x[:, :1]
    model = mf.fit([(x, z)], trend="zero")
    model.save(tmp_path / "model.npz")

    (params,), saved = model.params, np.load(tmp_path / "model.npz")
    with saved:
        estimate, draws = saved["level0/params/mixing"], saved["level0/draws/mixing"]
    kernel = params.variance * RationalQuadratic(params.length_scales[0], estimate.item())
    reference = GaussianProcessRegressor(kernel, alpha=params.noise_variance, optimizer=None)
    assert_allclose(model.log_likelihood, reference.fit(x, z).log_marginal_likelihood(), rtol=1e-6)
    assert estimate != 1 and np.ptp(draws) > 0.1 and "scale mixing" in str(model)
    assert_allclose(mf.load(tmp_path / "model.npz").predict(x).sd, model.predict(x).sd, rtol=1e-9)
