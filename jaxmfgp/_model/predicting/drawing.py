"""Draw all that is random in a chain's function samples, and condition them level by level."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitWarning
from jaxmfgp._math.types import Values, first_draw
from jaxmfgp._model.state import State
from jaxmfgp._posterior import paths
from jaxmfgp._posterior.chain import Chain, LevelPosterior
from jaxmfgp._posterior.paths import Paths
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.machine import check_memory

_FEW_GROUPS, _MANY_GROUPS = 8, 64
_FEATURES, _FEATURES_OF_FEW_GROUPS = 256, 768
_MUCH_MISSED = 0.02


def draw(state: State, chain: Chain, count: int, rng: np.random.Generator) -> tuple[Paths, ...]:
    """Each level gets `count` samples, rounded up to fill its groups."""
    drawn: list[Paths] = []
    for index, posterior in enumerate(chain):
        description, n = state.estimates[index].description, posterior.n_conditioned
        check_memory("The samples", int(np.sqrt(count * (n + _FEATURES))), 8, "ask for fewer")
        prior = _from_prior(posterior, description.data, count, rng)
        variances = description.solver.support_noise(description.data, posterior)
        shape = prior.partners.shape
        errors = rng.normal(size=(*shape, n)) * np.sqrt(variances[prior.draws, None])
        normals = rng.normal(size=(*shape, posterior.correction.shape[1]))
        cross, basis = programs.run(
            paths.conditioned, chain[: index + 1], (*drawn, prior), errors, normals
        )
        drawn.append(prior._replace(cross_weights=cross, basis_weights=basis))
    return tuple(drawn)


def _from_prior(
    posterior: LevelPosterior, level: LevelData, count: int, rng: np.random.Generator
) -> Paths:
    """Samples of the level's own process before any data, with a group for each draw.

    A term that depends on the level below needs many groups, since each sees one sample of it.
    """
    all_draws: Values = {name: np.asarray(values) for name, values in posterior.draws.items()}
    covariance, n_draws = posterior.covariance.in_use(all_draws), len(posterior.weights)
    needs_many = any(term.depends_on_below for term in covariance.terms)
    n_groups = max(n_draws, _MANY_GROUPS if needs_many else _FEW_GROUPS)
    draws = np.resize(rng.permutation(n_draws), min(count, n_groups))
    per_group = -(-count // len(draws))
    partners = np.resize(rng.permutation(count if level.parents else 1), (per_group, len(draws))).T
    shape = per_group, _FEATURES if n_groups > _FEW_GROUPS else _FEATURES_OF_FEW_GROUPS
    groups = []
    for i in draws.tolist():
        params = {name: values[i] for name, values in all_draws.items()}
        groups.append(tuple(t.draw_features(params, level, shape, rng) for t in covariance.terms))
    features = _stacked(groups)
    missed = max(t.missed_share(of_t) for t, of_t in zip(covariance.terms, features, strict=True))
    if missed > _MUCH_MISSED:
        warnings.warn(
            f"Function samples miss about {missed:.0%} of the variance of level {level.index}'s "
            "own kernel, so they spread too little. Use a built-in kernel, or Model.sample.",
            FitWarning,
            stacklevel=5,
        )
    prior = Paths(covariance, draws, partners, features, np.zeros(0), np.zeros(0))
    if (rows := posterior.local_rows) is not None:
        prior = prior._replace(noise_key=rng.integers(2**32, size=2, dtype=np.uint32))
        if (error := covariance.inherited) is not None:
            arguments = first_draw(all_draws), np.asarray(rows.points.variance), level, shape, rng
            prior = prior._replace(
                inherited=_stacked([error.draw_features(*arguments) for _ in draws])
            )
    return prior


def _stacked(groups: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *groups)
