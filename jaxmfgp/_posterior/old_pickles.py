"""The records inside the posteriors and function samples that releases 0.1 and 0.2 pickled.

`_moved.py` leads their old names here. They only hold what was read, until the two functions below
turn them into today's records.
"""

from typing import Any, NamedTuple

from jaxmfgp._covariance.covariance import assemble
from jaxmfgp._covariance.features import Features as StationaryFeatures
from jaxmfgp._data.rows import Bases
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Moments, Params
from jaxmfgp._posterior import paths
from jaxmfgp._posterior.chain import Evaluation, LevelPosterior

__all__ = ["Features", "Form", "Layer", "Moments", "Params", "Passage", "Paths", "Terms"]

Terms = Passage = Evaluation  # `upgraded_level` puts its one rho in a tuple


class Form:
    kernel: Any  # a built-in one by name
    trend: Any
    scaling: Any


class Layer(NamedTuple):
    form: Form
    draws: Any  # `Params` in release 0.1
    support: Any
    support_rho: Any
    weights: Any
    whitener: Any
    correction: Any
    support_below: Any
    output: Any = None
    known_noise: Any = 0.0
    inputs: Any = None


class Features(NamedTuple):
    weights: Any
    origin: Any
    frequencies: Any
    phases: Any
    category_phases: dict[int, Any]
    link_frequencies: Any
    roughness_key: Any
    anchors: Any
    anchor_whitener: Any


class Paths(NamedTuple):
    draws: Any
    partners: Any
    features: Features
    cross_weights: Any
    basis_weights: Any


def upgraded_level(old: LevelPosterior | Layer) -> LevelPosterior:
    if isinstance(old, LevelPosterior):
        return old
    form, draws = old.form, old.draws._asdict() if isinstance(old.draws, Params) else old.draws
    kernel = KERNELS[form.kernel] if isinstance(form.kernel, str) else form.kernel
    if old.output is not None:  # its known noise was in transformed units, as the estimated one is
        draws = draws | {"noise_variance": draws["noise_variance"] + old.known_noise}
        old = old._replace(known_noise=0 * old.known_noise)
    bases, count = Bases(form.trend, form.scaling), min(len(old.support_below), 1)  # of parents
    return LevelPosterior(assemble(kernel, draws), bases, draws, *old[2:])._replace(
        support_rho=(old.support_rho,) * count,
        support_below=tuple(
            at._replace(rho=(at.rho,) * min(k, 1)) for k, at in enumerate(old.support_below)
        ),
        outputs_below=(None,) * count,
    )


def upgraded_paths(old: paths.Paths | Paths, level: LevelPosterior) -> paths.Paths:
    if isinstance(old, paths.Paths):
        return old
    features = old.features
    of_factors = [table for _, table in sorted(features.category_phases.items())]
    of_factors += [] if features.link_frequencies is None else [features.link_frequencies]
    of_terms: list[Any] = [StationaryFeatures(*features[:4], tuple(of_factors), *features[-2:])]
    of_terms += [] if features.roughness_key is None else [features.roughness_key]
    covariance = level.covariance.in_use(level.draws)
    return paths.Paths(covariance, *old[:2], tuple(of_terms), *old[3:])
