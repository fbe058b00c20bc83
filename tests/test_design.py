"""What `docs/contributing.md` promises of the code's structure."""

import inspect

import jaxmfgp as mf
from jaxmfgp._core.bases import BASES
from jaxmfgp._core.kernels import KERNELS
from jaxmfgp._data import options
from jaxmfgp.sklearn import MultiFidelityRegressor


def test_every_option_reaches_fit_the_regressor_and_a_level():
    declared = {name: o.default for name, o in (options.SETTINGS | options.LEVEL_OPTIONS).items()}
    assert mf.fit.__kwdefaults__ == declared | {"progress": None}
    declared["random_state"] = declared.pop("seed")
    assert MultiFidelityRegressor().get_params() == declared | {"level_column": None}
    assert list(inspect.signature(mf.Level).parameters) == ["x", "z", *options.LEVEL_OPTIONS]


def test_the_offered_names_are_those_of_the_functions():
    assert (tuple(KERNELS), tuple(BASES)) == (options.KERNEL_NAMES, options.BASIS_NAMES)
    assert all(getattr(mf.kernels, name) is kernel for name, kernel in KERNELS.items())
