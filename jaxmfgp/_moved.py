"""A pickle names the module that defined each class and function, so released ones must answer."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Modules that a release defined public names in, and that no longer exist.
_OLD_HOMES = [
    "_cache",
    "_estimation.lbfgsb",
    "_estimation.records",
    "_model.level",
    "_model.suggestion",
    "_model.validation",
]


def answer_at_old_homes(public_name: Callable[[str], Any]) -> None:
    for home in _OLD_HOMES:
        module = ModuleType(f"jaxmfgp.{home}")
        vars(module)["__getattr__"] = public_name
        sys.modules[module.__name__] = module
