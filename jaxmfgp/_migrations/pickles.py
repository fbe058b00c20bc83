"""Let the models and regressors that earlier releases pickled find the names that they hold.

A pickle of a model holds its saved format, and names the function that reads it. That of a
regressor also holds its arguments, which may be `Priors` or one of the library's bases.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

from jaxmfgp._data import options

_BASES = {name: f"_math.bases.{name}" for name in options.BASIS_NAMES}
_PRIORS = {name: f"_data.level.{name}" for name in ("Priors", "_Labelled")}
# For each module that is gone, where its names are now.
_MOVED = {
    "_model.outputs.field": {"from_arrays": "_model.model._of_parts"},
    "_model.outputs.separate": {"Separate": "_model.model._of_parts"},
    "_core.bases": _BASES,
    "_estimation.priors": _PRIORS,
    "_estimation.records": _PRIORS,
    "_data.priors": _PRIORS,
}


class _KernelLeftOpen:
    """Up to release 0.4, a regressor's default kernel was a string of a class of its own."""

    def __new__(cls, *_: Any) -> Any:
        return None


def install() -> None:
    for old, names in _MOVED.items():
        module = sys.modules[f"jaxmfgp.{old}"] = ModuleType(f"jaxmfgp.{old}")
        vars(module)["__getattr__"] = partial(_imported, names)
    vars(options)["Default"] = _KernelLeftOpen


def _imported(names: dict[str, str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    module, _, name = names[name].rpartition(".")
    return getattr(importlib.import_module(f"jaxmfgp.{module}"), name)
