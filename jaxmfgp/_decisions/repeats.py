"""Runs whose results are known already, and what to say when no others are worth making."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._data.level import Level
from jaxmfgp._errors import FitWarning
from jaxmfgp._math.types import Params
from jaxmfgp._model.internals import coded_levels, names_of
from jaxmfgp._model.model import Model
from jaxmfgp._model.structure import Structure


def noise_free_levels(parts: list[Model], shares: np.ndarray) -> np.ndarray:
    """Those that the user says are so, or whose estimate finds next to no noise, in most parts."""
    by_part = [
        [*map(_is_noise_free, coded_levels(part), part.params, part.structure)] for part in parts
    ]
    return shares @ np.array(by_part) > 0.5


def _is_noise_free(level: Level, params: Params, found: Structure) -> bool:
    noise = np.min(params.noise_variance)
    if not isinstance(level.noise, str):
        return bool(noise == 0)
    scale = min(params.variance, np.asarray(level.z).var() or np.inf)
    return found.noise_free or bool(noise <= 1e-6 * scale)


def room(model: Model, level: int, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Each point's distance from the level's nearest row, in units of `reach`."""
    unit = np.maximum(reach, 1e-12 * np.abs(points).max(0) + 1e-100)
    used = names_of(model).used(level, len(unit))
    tree = KDTree((coded_levels(model)[level].x / unit)[:, used])
    return tree.query((points / unit)[:, used], p=np.inf)[0]


def report(spent: Sequence[bool], wanted: int, *, has_failures: bool) -> None:
    """`spent` says of each pick whether its gain is negligible."""
    reason = "has been made already, and has no noise" + ", or is near a failed one" * has_failures
    exhausted = f"every other run on offer {reason}"
    if not spent:
        raise ValueError(
            f"Nothing is left to gain: every run on offer {reason}. "
            "Stop, or pass other bounds or candidates."
        )
    if len(spent) < wanted:
        message = f"The batch has only {len(spent)} run(s): {exhausted}. Nothing is left to gain."
    elif any(spent):
        which = f" from pick {spent.index(True)} on" * (wanted > 1)
        message = (
            f"Nothing is left to gain{which}, by this model. Stop, or widen the search; further "
            "runs can only check the model."
        )
    else:
        return
    warnings.warn(message, FitWarning, stacklevel=3)
