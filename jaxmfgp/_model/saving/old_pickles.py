"""The records inside the posteriors and function samples that earlier releases pickled.

`_moved.py` leads their old names here. They only hold what was read, until the two functions at the
end turn them into today's records.
"""

from collections import namedtuple
from typing import Any

import jax

from jaxmfgp._covariance.covariance import assemble
from jaxmfgp._covariance.features import Features
from jaxmfgp._data.level_data import Bases
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Moments, Params
from jaxmfgp._posterior.cokriging import Evaluation, LevelPosterior
from jaxmfgp._posterior.pathwise import Paths
from jaxmfgp._solvers.kriging import Cross, Kriging
from jaxmfgp._solvers.neighbours import Errors, NearestRows, Neighbours, Randomness

__all__ = ["Errors", "Moments", "Neighbours"]  # unchanged, but pickled under an old module

# Of release 0.3. Releases 0.1 and 0.2 had the first eight fields of an evaluation, with one rho.
OldEvaluation = namedtuple(
    "OldEvaluation",
    "x belongs rho deviation cross basis mean variance errors",
    defaults=[None, None, None],
)
OldLevel = namedtuple(
    "OldLevel",
    "covariance bases draws support support_rho weights whitener correction support_below output "
    "known_noise inputs outputs_below local_rows derivatives derivatives_below",
)
LocalRows = namedtuple("LocalRows", "neighbours tree points copies noise residual basis")
OldPaths = namedtuple("OldPaths", "covariance draws partners features cross basis key inherited")

# Of releases 0.1 and 0.2. In the first, the draws were `Params`.
Layer = namedtuple(
    "Layer",
    "form draws support rho weights whitener correction below output known_noise inputs",
    defaults=[None, 0.0, None],
)
LayerPaths = namedtuple("LayerPaths", "draws partners features cross basis")
LayerFeatures = namedtuple(
    "LayerFeatures", "weights origin frequencies phases of_categories of_link key anchors whitener"
)


class Form:
    kernel: Any  # a built-in one by name
    trend: Any
    scaling: Any


def upgraded_level(old: Any) -> LevelPosterior:
    old = _from_layer(old) if isinstance(old, Layer) else old
    if not isinstance(old, OldLevel):
        return old
    if old.local_rows is not None:
        nearest = NearestRows(**old.local_rows._asdict(), trend_root=old.correction[0])
        return LevelPosterior(*old[:3], nearest, *old[9:13])
    below, slopes = jax.tree.map(
        _upgraded_evaluation,
        (old.support_below, old.derivatives_below),
        is_leaf=lambda node: isinstance(node, OldEvaluation),
    )
    # The noise is only for drawing function samples, which starts from a `Model`.
    kriging = Kriging(old.support, *old[5:8], None, old.support_rho, below, old.derivatives, slopes)
    return LevelPosterior(*old[:3], kriging, *old[9:13])


def upgraded_paths(old: Any, level: LevelPosterior) -> Paths:
    if isinstance(old, LayerPaths):
        features = old.features
        of_factors = [table for _, table in sorted(features.of_categories.items())]
        of_factors += [] if features.of_link is None else [features.of_link]
        of_terms: list[Any] = [Features._make([*features[:4], tuple(of_factors), *features[-2:]])]
        of_terms += [] if features.key is None else [features.key]
        covariance = level.covariance.in_use(level.draws)
        return Paths(covariance, *old[:2], tuple(of_terms), Cross(old.cross, old.basis))
    if not isinstance(old, OldPaths):
        return old
    return Paths(*old[:4], Cross(old.cross, old.basis) if old.key is None else Randomness(*old[5:]))


def _upgraded_evaluation(old: OldEvaluation) -> Evaluation:
    own = Cross(old.cross, old.basis) if old.errors is None else (old.basis[0], old.errors)
    return Evaluation(*old[:4], own, old.mean, old.variance)


def _from_layer(old: Layer) -> OldLevel:
    form, draws = old.form, old.draws._asdict() if isinstance(old.draws, Params) else old.draws
    kernel = KERNELS[form.kernel] if isinstance(form.kernel, str) else form.kernel
    if old.output is not None:  # its known noise was in transformed units, as the estimated one is
        draws = draws | {"noise_variance": draws["noise_variance"] + old.known_noise}
        old = old._replace(known_noise=0 * old.known_noise)
    count = min(len(old.below), 1)  # of its parents
    below = tuple(at._replace(rho=(at.rho,) * min(k, 1)) for k, at in enumerate(old.below))
    old = old._replace(rho=(old.rho,) * count, below=below)
    model = assemble(kernel, draws), Bases(form.trend, form.scaling), draws
    return OldLevel._make([*model, *old[2:], (None,) * count, None, None, None])
