"""The term that every level has: a variance times a kernel, with any warp and factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance import features as fourier
from jaxmfgp._covariance import spectra
from jaxmfgp._covariance.features import TURN, Features
from jaxmfgp._covariance.term import Factor, LevelBelow, Term
from jaxmfgp._covariance.warp import Warp
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._math.kernels import KERNELS, gaussian, name_or_function
from jaxmfgp._math.linalg import JITTER, inverse_factor
from jaxmfgp._math.types import Array, Kernel, Points, Values, Vector
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.space import Parameter, Prior, given_or
from jaxmfgp._parameters.transforms import Log
from jaxmfgp._runtime import programs


@jax.tree_util.register_static
@dataclass(frozen=True)
class Stationary(Term):
    """variance * kernel(warp(a), warp(b), length_scales) * each factor."""

    kernel: Kernel
    warp: Warp | None = None
    factors: tuple[Factor, ...] = ()

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        yield _length_scales(context)
        yield _variance(context)
        for component in filter(None, (self.warp, *self.factors)):
            yield from component.parameters(context)

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        left, right = (self.kernel_inputs(params, x) for x in (a, b))
        result = params["variance"] * self.kernel(left, right, params["length_scales"])
        for factor in self.factors:
            result *= factor.between(params, a, b, below)
        return result

    def variance(self, params: Values, x: Points) -> Vector:
        if self.kernel in KERNELS.values():
            return jnp.full(len(x), params["variance"])
        # A user's kernel need not be 1 on its diagonal.
        return jax.vmap(lambda at: self.between(params, at[None], at[None], None)[0, 0])(x)

    def kernel_inputs(self, params: Values, x: Points) -> Points:
        """The inputs as the kernel sees them: warped, and 0 where a factor takes them over."""
        x = x if self.warp is None else self.warp.applied(params, x)
        if not (hidden := [column for factor in self.factors for column in factor.columns]):
            return x
        return jnp.where(np.isin(np.arange(x.shape[1]), hidden)[None], 0.0, x)

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> Features:
        size = shape[1]
        frequencies, anchors, whitener = np.zeros((len(level.span), size)), None, None
        if self.kernel in spectra.SPECTRA:
            used = np.flatnonzero(level.uses & level.is_numeric)
            frequencies[used], shares = spectra.frequencies(self.kernel, len(used), size, rng)
        else:
            points, shares = fourier.anchor_points(level, size, rng), np.ones(size)
            whitened = programs.run(_whitened_anchors, self, params, points, rows=size)
            anchors, whitener = jax.device_get(whitened)
        return Features(
            weights=rng.normal(size=shape) * np.sqrt(2 * params["variance"] * shares),
            origin=level.corner,
            frequencies=frequencies / params["length_scales"][:, None] / TURN,
            phases=rng.random(size),
            of_factors=tuple(f.draw_frequencies(params, size, rng) / TURN for f in self.factors),
            anchors=anchors,
            anchor_whitener=whitener,
        )

    def samples(
        self, params: Values, features: Features, x: Points, below: Vector, count: int
    ) -> Array:
        seen = self.kernel_inputs(params, x)
        turns = (seen - features.origin[None]) @ features.frequencies + features.phases[None]
        for factor, frequencies in zip(self.factors, features.of_factors, strict=True):
            turns += factor.phases(frequencies, x, below)
        values = fourier.cosine(turns)
        if features.anchors is not None and features.anchor_whitener is not None:
            at_anchors = self.kernel(seen, features.anchors, params["length_scales"])
            values *= at_anchors @ features.anchor_whitener.T
        return features.weights @ values.T

    def missed_share(self, features: Features) -> float:
        whiteners = features.anchor_whitener
        return 0.0 if whiteners is None else fourier.missed_by_anchors(whiteners)

    def in_use(self, draws: Values) -> "Stationary":
        return replace(self, factors=tuple(f for f in self.factors if not f.is_off(draws)))

    @property
    def depends_on_below(self) -> bool:
        return any(factor.depends_on_below for factor in self.factors)

    def findings(self, level: LevelData, names: Names, draws: Values) -> Iterator[str]:
        if self.warp is not None:
            yield from self.warp.findings(level, names, draws)
        if level.requested.is_kernel_open and self.kernel is not gaussian:
            kernel = name_or_function(self.kernel)
            yield f"Level {level.index} is too rough for the Gaussian kernel, and has {kernel}."
        for factor in self.factors:
            yield from factor.findings(level, names, draws)

    def __getstate__(self) -> dict[str, Any]:
        """Python cannot pickle a jitted function, so the built-in kernels go by name."""
        return vars(self) | {"kernel": name_or_function(self.kernel)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kernel = state["kernel"]
        vars(self).update(state, kernel=KERNELS[kernel] if isinstance(kernel, str) else kernel)


def _length_scales(context: PriorContext) -> Parameter:
    level, given = context.level, context.level.priors
    d = len(level.span)
    spacing = len(level) ** (-1 / d)
    longer = np.e if "link" in context.free else 1.0  # the link then explains much of the shape
    return Parameter(
        name="length_scales",
        label="length scale {input}",
        domain="above 0",
        guess=level.span / 2,
        transform=Log(level.span),
        # The data says nothing of a constant input's scale.
        bounds=(np.log(1e-4) * level.varies, np.log(1e2) * level.varies),
        starts=(np.log(0.3 * spacing), np.log(2 * d)),
        prior=Prior(
            given_or(given.length_scale, 0.6 * np.sqrt(d) * level.span * longer),
            given_or(given.length_scale_width, 1.2),
        ),
        is_penalised=True,
    )


def _variance(context: PriorContext) -> Parameter:
    given, centre = context.level.priors, 2 * np.log(context.regression.residual_sd)
    return Parameter(
        name="variance",
        label="amplitude (sd)",
        is_variance=True,
        domain="above 0",
        guess=np.array(context.residual_sd**2),
        transform=Log(np.array(context.level.spread**2)),
        bounds=(-30.0, 15.0),
        starts=(centre - 2, centre + 2),
        step=2.0,
        prior=Prior(
            given_or(given.amplitude, 1.2 * context.residual_sd) ** 2,
            2 * given_or(given.amplitude_width, 1.3),
        ),
    )


def _whitened_anchors(term: Stationary, params: Values, points: Array) -> tuple[Array, Array]:
    seen = term.kernel_inputs(params, points)
    matrix = term.kernel(seen, seen, params["length_scales"])
    return seen, inverse_factor(matrix + JITTER * matrix.diagonal().max() * jnp.eye(len(points)))
