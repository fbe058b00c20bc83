"""Multi-fidelity Gaussian-process regression for noisy, non-nested data, in JAX.

Start with `fit`, which fuses cheap and costly results into a `Model`. Then `suggest` says where to
run next, `sensitivity` which inputs matter, and `propagate` what uncertain inputs do to the output.
A `Campaign` spends a whole budget on your solvers, and ends with the best design.
"""

import importlib as _importlib
import time as _time
import typing as _typing

from jaxmfgp._migrations import pickles as _pickles
from jaxmfgp._runtime import machine as _machine

if _typing.TYPE_CHECKING:
    from jaxmfgp import analytic, bases, designs, em, kernels, likelihoods, metrics, problems
    from jaxmfgp._campaign.answer import Best
    from jaxmfgp._campaign.campaign import Campaign
    from jaxmfgp._campaign.ledger import Run
    from jaxmfgp._data.level import Level, Priors
    from jaxmfgp._decisions.pareto import ParetoFront, pareto_front
    from jaxmfgp._decisions.propagation import Propagation, propagate
    from jaxmfgp._decisions.sensitivity import Sensitivity, sensitivity
    from jaxmfgp._decisions.suggestion import Suggestion, suggest
    from jaxmfgp._errors import FitError, FitWarning
    from jaxmfgp._estimation.lbfgsb import Optima, multistart
    from jaxmfgp._estimation.search import Report, Start
    from jaxmfgp._math.types import Moments, Params
    from jaxmfgp._model.checking.comparison import Comparison
    from jaxmfgp._model.checking.leave_one_out import LeaveOneOut
    from jaxmfgp._model.fitting import fit, fit_batch
    from jaxmfgp._model.model import Model, load
    from jaxmfgp._model.posterior import Posterior
    from jaxmfgp._model.prediction import Prediction
    from jaxmfgp._model.sampling import FunctionSamples
    from jaxmfgp._model.summary import Structure
    from jaxmfgp._runtime.store import enable_compilation_cache

__version__ = "0.5.0.dev0"
_IMPORTED_AT = _time.time()  # source files that are newer cannot vouch for a stored program
__all__ = [
    "Best",
    "Campaign",
    "Comparison",
    "FitError",
    "FitWarning",
    "FunctionSamples",
    "LeaveOneOut",
    "Level",
    "Model",
    "Moments",
    "Optima",
    "Params",
    "ParetoFront",
    "Posterior",
    "Prediction",
    "Priors",
    "Propagation",
    "Report",
    "Run",
    "Sensitivity",
    "Start",
    "Structure",
    "Suggestion",
    "analytic",
    "bases",
    "designs",
    "em",
    "enable_compilation_cache",
    "fit",
    "fit_batch",
    "kernels",
    "likelihoods",
    "load",
    "metrics",
    "multistart",
    "pareto_front",
    "problems",
    "propagate",
    "sensitivity",
    "suggest",
]

# Names load on first use, so that `jaxmfgp --help` need not wait for JAX.
_HOMES = {
    "_campaign.answer": ["Best"],
    "_campaign.campaign": ["Campaign"],
    "_campaign.ledger": ["Run"],
    "_model.posterior": ["Posterior"],
    "_math.types": ["Moments", "Params"],
    "_data.level": ["Level", "Priors"],
    "_decisions.pareto": ["ParetoFront", "pareto_front"],
    "_decisions.propagation": ["Propagation", "propagate"],
    "_decisions.sensitivity": ["Sensitivity", "sensitivity"],
    "_decisions.suggestion": ["Suggestion", "suggest"],
    "_errors": ["FitError", "FitWarning"],
    "_estimation.search": ["Report", "Start"],
    "_model.checking.comparison": ["Comparison"],
    "_model.fitting": ["fit", "fit_batch"],
    "_model.model": ["Model", "load"],
    "_model.prediction": ["Prediction"],
    "_model.sampling": ["FunctionSamples"],
    "_model.summary": ["Structure"],
    "_model.checking.leave_one_out": ["LeaveOneOut"],
    "_runtime.store": ["enable_compilation_cache"],
    "_estimation.lbfgsb": ["Optima", "multistart"],
}
_NEED_EXTRAS = ["plots", "sklearn", "study"]


def __getattr__(name: str) -> _typing.Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(f"jaxmfgp.{home}"), name)
    if name in __all__ or name in _NEED_EXTRAS:
        return _importlib.import_module(f"jaxmfgp.{name}")
    raise AttributeError(f"module 'jaxmfgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_pickles.install()
_machine.watch_for_forks()
