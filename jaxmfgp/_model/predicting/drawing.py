"""Draw all that is random in a chain's function samples, and condition them layer by layer."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._covariance import noise, spectra
from jaxmfgp._covariance.features import Features
from jaxmfgp._covariance.warp import warped
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitWarning
from jaxmfgp._likelihoods import level as densities
from jaxmfgp._math.linalg import inverse_factor
from jaxmfgp._math.types import Array, Form, Rows, Values
from jaxmfgp._model.state import State
from jaxmfgp._posterior import paths
from jaxmfgp._posterior.chain import Layer
from jaxmfgp._posterior.paths import Paths
from jaxmfgp._runtime import programs
from jaxmfgp._runtime.machine import check_memory

_FEW_GROUPS, _MANY_GROUPS = 8, 64
_FEATURES, _FEATURES_OF_FEW_GROUPS = 256, 768
_MUCH_MISSED = 0.02
_TURN = 2 * np.pi


def draw(
    state: State, layers: Sequence[Layer], count: int, rng: np.random.Generator
) -> tuple[Paths, ...]:
    """Each layer gets `count` samples, rounded up to fill its groups."""
    drawn: list[Paths] = []
    for index, (layer, level) in enumerate(zip(layers, state.levels, strict=False)):
        n_draws, n = layer.weights.shape
        check_memory("The samples", int(np.sqrt(count * (n + _FEATURES))), 8, "ask for fewer")
        draws = np.resize(rng.permutation(n_draws), min(count, _groups(layer)))
        shape = len(draws), -(-count // len(draws))
        partners = np.resize(rng.permutation(count if index else 1), shape[::-1]).T
        groups = [_features(layer, level, draw, shape[1], rng) for draw in draws.tolist()]
        features = jax.tree.map(lambda *leaves: np.stack(leaves), *groups)
        if features.anchor_whitener is not None:
            _check_anchors(features.anchor_whitener, index)
        own = Paths(draws, partners, features, np.zeros(0), np.zeros(0))

        is_sparse = not index and state.estimate.inducing is not None
        if is_sparse:  # inducing points stand for values of the function itself
            variances = densities.JITTER * np.asarray(layer.draws["variance"])[:, None]
        else:
            variances = np.asarray(programs.run(_noise_of_rows, layer.draws, level.rows()))
        errors = rng.normal(size=(*shape, n)) * np.sqrt(variances[draws, None])
        normals = rng.normal(size=(*shape, layer.correction.shape[1]))
        chain = layers[: index + 1]
        cross, basis = programs.run(paths.conditioned, chain, (*drawn, own), errors, normals)
        drawn.append(own._replace(cross_weights=cross, basis_weights=basis))
    return tuple(drawn)


def _groups(layer: Layer) -> int:
    """One for each draw. A nonlinear link needs many: each sees one sample of the level below."""
    return max(
        len(layer.weights),
        _MANY_GROUPS if np.any(np.asarray(layer.draws.get("link", 0))) else _FEW_GROUPS,
    )


def _noise_of_rows(draws: Values, rows: Rows) -> Array:
    def of_draw(draw: Values) -> Array:
        return jnp.abs(densities.nugget(draw, rows) - noise.roughness(draw, rows.x))

    return jax.vmap(of_draw)(draws)


def _features(
    layer: Layer, level: LevelData, index: int, count: int, rng: np.random.Generator
) -> Features:
    """Of one group of `count` samples. Whatever is off in every draw is left out."""
    draws = {name: np.asarray(values) for name, values in layer.draws.items()}
    draw, kernel = {name: values[index] for name, values in draws.items()}, layer.form.kernel
    size = _FEATURES if _groups(layer) > _FEW_GROUPS else _FEATURES_OF_FEW_GROUPS
    frequencies, anchors, whitener = np.zeros((len(level.span), size)), None, None
    if kernel in spectra.SPECTRA:
        used = np.flatnonzero(level.uses & level.is_numeric)
        frequencies[used], shares = spectra.frequencies(kernel, len(used), size, rng)
    else:
        (anchors, whitener), shares = _nystroem(layer, level, draw, size, rng), np.ones(size)
    has_link, has_roughness = (np.any(draws.get(name, 0)) for name in ("link", "roughness"))
    return Features(
        weights=rng.normal(size=(count, size)) * np.sqrt(2 * draw["variance"] * shares),
        origin=level.corner,
        frequencies=frequencies / draw["length_scales"][:, None] / _TURN,
        phases=rng.random(size),
        category_phases={
            i: _category_phases(draw, i, size, rng) / _TURN for i in categories.columns(draw)
        },
        link_frequencies=draw["link"] * rng.normal(size=size) / _TURN if has_link else None,
        roughness_key=rng.integers(2**32, size=2, dtype=np.uint32) if has_roughness else None,
        anchors=anchors,
        anchor_whitener=whitener,
    )


def _category_phases(draw: Values, column: int, size: int, rng: np.random.Generator) -> np.ndarray:
    places = categories.places(draw, column)
    return places @ rng.normal(size=(places.shape[1], size))


def _nystroem(
    layer: Layer, level: LevelData, draw: Values, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Anchors at some of the rows, and throughout a box a little wider than theirs."""
    rows = level.x[rng.permutation(len(level))[: size // 2]]
    unit = rng.uniform(-0.15, 1.15, (size - len(rows), len(level.span)))
    points = np.vstack([rows, (level.corner + unit * level.span) * level.uses])
    return jax.device_get(programs.run(_at_anchors, layer.form, draw, points, rows=size))


def _at_anchors(form: Form, draw: Values, points: Array) -> tuple[Array, Array]:
    seen = categories.without_codes(draw, warped(draw, points))
    matrix = form.kernel(seen, seen, draw["length_scales"])
    jitter = densities.JITTER * matrix.diagonal().max()
    return seen, inverse_factor(matrix + jitter * jnp.eye(len(points)))


def _check_anchors(whiteners: Array, level: int) -> None:
    """The last pivots are the variance that the anchors miss at a new point."""
    pivots = np.diagonal(whiteners, axis1=1, axis2=2) ** -2.0
    if (missed := np.median(pivots[:, -32:] / pivots[:, :1])) > _MUCH_MISSED:
        warnings.warn(
            f"Function samples miss about {missed:.0%} of the variance of level {level}'s own "
            "kernel, so they spread too little. Use a built-in kernel, or Model.sample.",
            FitWarning,
            stacklevel=5,
        )
