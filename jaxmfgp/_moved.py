"""Keep released pickles opening after the code that they name has moved.

A pickle names the module that defined each class and function in it. So every module that a release
had such a name in must stay importable, and this file puts a stand-in in its place.
"""

import importlib
import sys
from functools import partial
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
        "_model.structure",
        "_model.suggestion",
        "_model.validation",
        "_posterior.posterior",
        "_runtime.jax_cache",
        "_solvers.lbfgsb",
    ],
    "_covariance.link": ["_covariance.link_term"],
    "_covariance.noise": ["_covariance.gradient_noise"],
    "_data.level": ["_data.priors"],
    "_data.level_data": ["_data.rows"],
    "_math.bases": ["_core.bases"],
    "_math.kernels": ["_core.kernels"],
    "_math.output_transforms": ["_core.outputs"],
    "_model.model": ["_model.loading", "_model.outputs.field", "_model.outputs.separate"],
    "_model.prediction": [
        "_model.distribution",
        "_model.predicting.distribution",
        "_model.predicting.prediction",
    ],
    "_model.sampling": ["_model.predicting.function_samples", "_model.sampling.function_samples"],
    "_model.posterior": ["_core.mixing", "_posterior.mixing"],
    "_model.saving.old_pickles": [
        "_core.chain",
        "_core.features",
        "_core.paths",
        "_core.types",
        "_posterior.chain",
        "_posterior.local",
        "_posterior.paths",
    ],
    "_solvers.neighbours": ["_math.box_tree"],
    "plots": ["plots._checks"],
    "study": ["study._figures"],
    "_posterior.predictive": ["_core.predictive"],
}

# The names that changed on the way, with their modules of today.
_RENAMED = {
    "_core.chain.Passage": "_model.saving.old_pickles.OldEvaluation",
    "_core.chain.Terms": "_model.saving.old_pickles.OldEvaluation",
    "_core.features.Features": "_model.saving.old_pickles.LayerFeatures",
    "_core.paths.Paths": "_model.saving.old_pickles.LayerPaths",
    "_model.outputs.field.from_arrays": "_model.model._of_parts",
    "_model.outputs.separate.Separate": "_model.model._of_parts",
    "_model.outputs.separate._Checks": "_model.checking.leave_one_out.ByOutput",
    "_posterior.chain.Evaluation": "_model.saving.old_pickles.OldEvaluation",
    "_posterior.chain.LevelPosterior": "_model.saving.old_pickles.OldLevel",
    "_posterior.paths.Paths": "_model.saving.old_pickles.OldPaths",
}


def install_stand_ins() -> None:
    for home, old_homes in _OLD_HOMES.items():
        for old in old_homes:
            module = sys.modules[f"jaxmfgp.{old}"] = ModuleType(f"jaxmfgp.{old}")
            vars(module)["__getattr__"] = partial(_lookup, old, home)


def _lookup(old: str, home: str, name: str) -> Any:
    if name.startswith("__"):  # tools that inspect every module must not trigger imports
        raise AttributeError(name)
    module, _, name = _RENAMED.get(f"{old}.{name}", f"{home}.{name}").rpartition(".")
    return getattr(importlib.import_module(f"jaxmfgp.{module}".rstrip(".")), name)
