"""Keep released pickles opening after the code that they name has moved.

A pickle names the module that defined each class and function in it. So every module that a release
had such a name in must stay importable, and this file puts a stand-in in its place.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Each old module, and the module that holds its names today. "" is the package itself, which
# serves where pickles can only name something public.
_NEW_HOMES = {
    "_cache": "",
    "_core": "",
    "_core.bases": "bases",
    "_core.chain": "_posterior.old_pickles",
    "_core.features": "_posterior.old_pickles",
    "_core.kernels": "_math.kernels",
    "_core.mixing": "_posterior.mixing",
    "_core.outputs": "_math.output_transforms",
    "_core.paths": "_posterior.old_pickles",
    "_core.posterior": "",
    "_core.predictive": "_posterior.predictive",
    "_core.types": "_posterior.old_pickles",
    "_estimation.lbfgsb": "",
    "_estimation.records": "",
    "_model.comparison": "",
    "_model.distribution": "_model.predicting.distribution",
    "_model.leave_one_out": "",
    "_model.level": "",
    "_model.prediction": "",
    "_model.sampling": "",
    "_model.sampling.function_samples": "_model.predicting.function_samples",
    "_model.suggestion": "",
    "_model.validation": "",
    "_solvers.lbfgsb": "",
}


def install_stand_ins() -> None:
    for old, new in _NEW_HOMES.items():
        module = ModuleType(f"jaxmfgp.{old}")
        vars(module).update(__path__=[], __getattr__=_forwarding_to(f"jaxmfgp.{new}".rstrip(".")))
        sys.modules[module.__name__] = module


def _forwarding_to(home: str) -> Callable[[str], Any]:
    def lookup(name: str) -> Any:
        if name.startswith("__"):  # tools that inspect every module must not trigger imports
            raise AttributeError(name)
        return getattr(importlib.import_module(home), name)

    return lookup
