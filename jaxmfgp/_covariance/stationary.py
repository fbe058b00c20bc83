"""The term that every level has: a variance times a kernel, with any warp and factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance import features as fourier
from jaxmfgp._covariance import scales, smoothness, spectra
from jaxmfgp._covariance.features import TURN, Features
from jaxmfgp._covariance.term import NOTABLE, Factor, LevelBelow, Term, doubt
from jaxmfgp._covariance.warp import Warp
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._math.kernels import KERNELS, gaussian, name_or_function
from jaxmfgp._math.linalg import JITTER, inverse_factor
from jaxmfgp._math.types import Array, Kernel, Points, Values, Vector
from jaxmfgp._parameters.context import PriorContext
from jaxmfgp._parameters.space import Parameter
from jaxmfgp._runtime import programs


@jax.tree_util.register_static
@dataclass(frozen=True)
class Stationary(Term):
    """variance * kernel(warp(a), warp(b), length_scales) * each factor.

    Attributes:
        has_kernel_choice: whether the parameter `kernel_index` picks the kernel, in place of
            `kernel`; see `smoothness.py`.
    """

    kernel: Kernel
    warp: Warp | None = None
    factors: tuple[Factor, ...] = ()
    has_kernel_choice: bool = False

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        yield scales.length_scales(context)
        yield scales.variance(context)
        if self.has_kernel_choice:
            yield smoothness.kernel_index(context)
        for component in filter(None, (self.warp, *self.factors)):
            yield from component.parameters(context)

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        left, right = (self.kernel_inputs(params, x) for x in (a, b))
        if self.has_kernel_choice:
            result = params["variance"] * smoothness.correlation(params, left, right)
        else:
            result = params["variance"] * self.kernel(left, right, params["length_scales"])
        for factor in self.factors:
            result *= factor.between(params, a, b, below)
        return result

    def variance(self, params: Values, x: Points) -> Vector:
        if self.kernel in KERNELS.values():
            return jnp.full(x.shape[0], params["variance"])
        # A user's kernel need not be 1 on its diagonal.
        return jax.vmap(lambda at: self.between(params, at[None], at[None], None)[0, 0])(x)

    def likeliest_kernel(self, draws: Values) -> Kernel:
        """The kernel that most of these draws have. They may also be one set of parameters."""
        if not self.has_kernel_choice:
            return self.kernel
        return smoothness.CHOICES[smoothness.probabilities(draws).argmax()]

    def kernel_inputs(self, params: Values, x: Points) -> Points:
        """The inputs as the kernel sees them: warped, and 0 where a factor takes them over."""
        x = x if self.warp is None else self.warp.applied(params, x)
        if not (hidden := [column for factor in self.factors for column in factor.columns]):
            return x
        return jnp.where(np.isin(np.arange(x.shape[1]), hidden)[None], 0.0, x)

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> Features:
        size, kernel = shape[1], self.likeliest_kernel(params)
        frequencies, anchors, whitener = np.zeros((len(level.span), size)), None, None
        if kernel in spectra.SPECTRA:
            used = np.flatnonzero(level.uses & level.is_numeric)
            frequencies[used], shares = spectra.frequencies(kernel, len(used), size, rng)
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
        kernel = self.likeliest_kernel(draws)
        chance = 1 - smoothness.probabilities(draws)[0] if self.has_kernel_choice else 1.0
        if level.requested.is_kernel_open and kernel is not gaussian and chance > NOTABLE:
            yield (
                f"Level {level.index} is too rough for the Gaussian kernel{doubt(chance)}, and has "
                f"{name_or_function(kernel)}."
            )
        for factor in self.factors:
            yield from factor.findings(level, names, draws)

    def __getstate__(self) -> dict[str, Any]:
        """Python cannot pickle a jitted function, so the built-in kernels go by name."""
        return vars(self) | {"kernel": name_or_function(self.kernel)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kernel = state["kernel"]
        vars(self).update(state, kernel=KERNELS[kernel] if isinstance(kernel, str) else kernel)


def _whitened_anchors(term: Stationary, params: Values, points: Array) -> tuple[Array, Array]:
    seen = term.kernel_inputs(params, points)
    matrix = term.kernel(seen, seen, params["length_scales"])
    return seen, inverse_factor(matrix + JITTER * matrix.diagonal().max() * jnp.eye(len(points)))
