"""Keep released pickles opening after the code that they name has moved.

A pickle names the module that defined each class and function in it. So every module that a release
had such a name in must stay importable, and this file puts a stand-in in its place.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Each module of today, and the old ones whose names it holds. "" is the package itself, which
# serves where pickles can only name something public.
_OLD_HOMES = {
    "": [
        "_algorithms.lbfgsb",
        "_cache",
        "_core.posterior",
        "_estimation.records",
        "_estimation.reports",
        "_model.comparison",
        "_model.leave_one_out",
        "_model.level",
        "_model.prediction",
        "_model.sampling",
        "_model.suggestion",
        "_model.validation",
        "_runtime.jax_cache",
        "_solvers.lbfgsb",
    ],
    "_covariance.link": ["_covariance.link_term"],
    "_covariance.noise": ["_covariance.gradient_noise"],
    "_data.level": ["_data.priors"],
    "_math.bases": ["_core.bases"],
    "_math.kernels": ["_core.kernels"],
    "_math.output_transforms": ["_core.outputs"],
    "_model.predicting.distribution": ["_model.distribution"],
    "_model.predicting.function_samples": ["_model.sampling.function_samples"],
    "_posterior.mixing": ["_core.mixing"],
    "_posterior.old_pickles": ["_core.chain", "_core.features", "_core.paths", "_core.types"],
    "_posterior.predictive": ["_core.predictive"],
}


def install_stand_ins() -> None:
    for home, old_homes in _OLD_HOMES.items():
        for old in old_homes:
            module = sys.modules[f"jaxmfgp.{old}"] = ModuleType(f"jaxmfgp.{old}")
            vars(module)["__getattr__"] = _forwarding_to(f"jaxmfgp.{home}".rstrip("."))


def _forwarding_to(home: str) -> Callable[[str], Any]:
    def lookup(name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every module must not trigger imports
            raise AttributeError(name)
        return getattr(importlib.import_module(home), name)

    return lookup
