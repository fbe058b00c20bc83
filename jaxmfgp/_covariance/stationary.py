"""The term that every level has: a variance times a kernel, with any warp and factors.

Its kernel may be a choice among three, made by a parameter. A sampler can then average over them,
and a search can compare them without compiling again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxmfgp._covariance import features as fourier
from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.features import SPECTRA, TURN, Features, spectral_frequencies
from jaxmfgp._covariance.space import (
    Fixed,
    Linear,
    Log,
    MappedPrior,
    Parameter,
    Prior,
    given_or,
    with_lower_tail,
    with_tail,
)
from jaxmfgp._covariance.term import NOTABLE, Factor, LevelBelow, Term, with_probability
from jaxmfgp._covariance.warp import Warp
from jaxmfgp._data.inputs.periodic import Circles
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.presets import LogNormal
from jaxmfgp._math import kernels
from jaxmfgp._math.derivatives import elementwise
from jaxmfgp._math.kernels import KERNELS, gaussian, name_or_function
from jaxmfgp._math.linalg import JITTER, inverse_factor
from jaxmfgp._math.types import Array, Kernel, Points, Values, Vector
from jaxmfgp._runtime import programs

# The parameter `kernel_index` is a position in these.
KERNEL_CHOICES: tuple[Kernel, ...] = (kernels.gaussian, kernels.matern52, kernels.matern32)
# Their prior probabilities. A response is mostly either smooth or plainly rough.
_KERNEL_PRIOR = (0.4, 0.2, 0.4)
_LONGEST = 8.0  # the log of a length scale over its median, past which the input has no effect


@jax.tree_util.register_static
@dataclass(frozen=True)
class Stationary(Term):
    """variance * kernel(warp(a), warp(b), length_scales) * each factor.

    Attributes:
        has_kernel_choice: whether the parameter `kernel_index` picks the kernel, in place of
            `kernel`.
    """

    kernel: Kernel
    warp: Warp | None = None
    factors: tuple[Factor, ...] = ()
    has_kernel_choice: bool = False
    circles: Circles = field(default_factory=Circles)
    variances = ("variance",)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        yield _length_scales(context)
        yield _amplitude(context)
        if self.has_kernel_choice:
            yield _kernel_index(context)
        for component in filter(None, (self.warp, *self.factors)):
            yield from component.parameters(context)

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        left, right = (self.kernel_inputs(params, x) for x in (a, b))
        if self.has_kernel_choice:
            squared = kernels.squared_distance(left, right, self.length_scales(params))
            result = params["variance"] * _chosen_kernel(squared, params["kernel_index"])
        else:
            result = params["variance"] * self.kernel(left, right, self.length_scales(params))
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
        return KERNEL_CHOICES[_kernel_probabilities(draws).argmax()]

    def kernel_inputs(self, params: Values, x: Points) -> Points:
        """The inputs as the kernel sees them: warped, on circles, or 0 if a factor has them."""
        x = x if self.warp is None else self.warp.applied(params, x)
        if self._hidden:
            x = jnp.where(np.isin(np.arange(x.shape[1]), self._hidden)[None], 0.0, x)
        return self.circles.embedded(x)

    def length_scales(self, params: Values) -> Vector:
        """Of the `kernel_inputs`."""
        return self.circles.for_each_coordinate(params["length_scales"])

    @property
    def _hidden(self) -> list[int]:
        return [column for factor in self.factors for column in factor.columns]

    def draw_features(
        self, params: Values, level: LevelData, shape: tuple[int, int], rng: np.random.Generator
    ) -> Features:
        size, kernel = shape[1], self.likeliest_kernel(params)
        origin = self.circles.for_each_coordinate(level.corner)
        frequencies, anchors, whitener = np.zeros((len(origin), size)), None, None
        if kernel in SPECTRA:
            is_seen = level.uses & ~np.isin(np.arange(len(level.span)), self._hidden)
            used = np.flatnonzero(self.circles.for_each_coordinate(is_seen))
            frequencies[used], shares = spectral_frequencies(kernel, len(used), size, rng)
        else:
            points, shares = fourier.anchor_points(level, size, rng), np.ones(size)
            whitened = programs.run(_whitened_anchors, self, params, points, rows=size)
            anchors, whitener = jax.device_get(whitened)
        return Features(
            weights=rng.normal(size=shape) * np.sqrt(2 * params["variance"] * shares),
            origin=origin,
            frequencies=frequencies / self.length_scales(params)[:, None] / TURN,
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
            at_anchors = self.kernel(seen, features.anchors, self.length_scales(params))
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

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        if self.warp is not None:
            yield from self.warp.findings(level, draws)
        kernel = self.likeliest_kernel(draws)
        chance = 1 - _kernel_probabilities(draws)[0] if self.has_kernel_choice else 1.0
        if level.options.kernel is None and kernel is not gaussian and chance > NOTABLE:
            yield (
                f"Level {level.index} is too rough for the Gaussian kernel"
                f"{with_probability(chance)}, and has {name_or_function(kernel)}."
            )
        for factor in self.factors:
            yield from factor.findings(level, draws)

    def __getstate__(self) -> dict[str, Any]:
        """Python cannot pickle a jitted function, so the built-in kernels go by name."""
        return vars(self) | {"kernel": name_or_function(self.kernel)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kernel = state["kernel"]
        vars(self).update(state, kernel=KERNELS[kernel] if isinstance(kernel, str) else kernel)


def _whitened_anchors(term: Stationary, params: Values, points: Array) -> tuple[Array, Array]:
    seen = term.kernel_inputs(params, points)
    matrix = term.kernel(seen, seen, term.length_scales(params))
    return seen, inverse_factor(matrix + JITTER * matrix.diagonal().max() * jnp.eye(len(points)))


def _length_scales(context: PriorContext) -> Parameter:
    level, given, table = context.level, context.priors, context.table
    d = len(level.span)
    spacing = len(level) ** (-1 / d)
    multiple, width = table.length_scale
    median = multiple * np.sqrt(d) * level.span
    prior = Prior(given_or(given.length_scale, median), given_or(given.length_scale_width, width))
    is_given = given.length_scale is not None or given.length_scale_width is not None
    sampled = None
    if table.overall_length_scale is not None and not is_given:
        sampled = _few_inputs_matter(level, table.overall_length_scale, table.relevance_width)
    elif table.common_share:
        sampled = _tied(
            prior, level, table.common_share, 0.0 if is_given else table.length_scale_tail
        )
    return Parameter(
        name="length_scales",
        label="length scale {input}",
        domain="above 0",
        guess=level.span / 2,
        transform=Log(level.span),
        # The data says nothing of a constant input's scale.
        bounds=(np.log(1e-4) * level.varies, np.log(1e2) * level.varies),
        starts=(np.log(0.3 * spacing), np.log(2 * d)),
        prior=prior,
        sampled_prior=sampled,
        is_penalised=True,
    )


def _amplitude(context: PriorContext) -> Parameter:
    given, table, level = context.priors, context.table, context.level
    centre, (multiple, width) = 2 * np.log(context.regression.residual_sd), table.amplitude
    prior = Prior(
        given_or(given.amplitude, multiple * context.output_unit) ** 2,
        2 * given_or(given.amplitude_width, width),
    )
    is_given = given.amplitude is not None or given.amplitude_width is not None
    growth, tail = (0.0, 0.0) if is_given else (table.amplitude_growth, table.amplitude_tail)
    usual = np.log(table.length_scale[0] * np.sqrt(len(level.span)))

    def shift(length_scales: np.ndarray) -> np.ndarray:
        """A smooth response is a small part of a large wave."""
        longer = -np.log(np.exp(2 * (usual - length_scales)).mean(1, keepdims=True)) / 2
        return 2 * growth * np.clip(longer - 0.3, 0.0, 3.0)

    return context.variance(
        "variance",
        "amplitude (sd)",
        context.residual_sd**2,
        domain="above 0",
        starts=(centre - 2, centre + 2),
        prior=prior,
        sampled_prior=with_lower_tail(prior, level.spread**2, tail),
        sampled_shift=("length_scales", shift) if growth else None,
    )


def _few_inputs_matter(level: LevelData, overall: LogNormal, relevance_width: float) -> MappedPrior:
    """One overall length scale, shared out among the inputs by very unequal relevances.

    Input i has the length scale L / w_i, where the relevances w have a sum of squares of 1. With
    independent length scales instead, the shortest of many would nearly always be very short, and
    the prior would expect a rough function just because it has many inputs.
    """
    counted = level.varies if level.varies.any() else ~level.varies
    # Each input's own scale grows with their number, but by less than the square root that would
    # keep the response as simple: more inputs do bring more to learn.
    median, width = overall
    centre = np.log(median * counted.sum() ** -0.4)

    def coordinates(normals: np.ndarray) -> np.ndarray:
        relevances = relevance_width * normals[:, 1:]
        norm = np.log(np.exp(2 * relevances[:, counted]).sum(1, keepdims=True)) / 2
        return centre + width * normals[:, :1] + norm - relevances

    return MappedPrior(1 + len(level.span), coordinates)


def _tied(prior: Prior, level: LevelData, share: float, tail: float) -> MappedPrior:
    """Most of each length scale's doubt is a factor common to all, which few rows can learn."""
    centre, width = np.log(np.asarray(prior.median) / level.span), np.asarray(prior.width)
    common, own = width * np.sqrt([share, 1 - share])

    def coordinates(normals: np.ndarray) -> np.ndarray:
        skewed = with_tail(normals, tail)
        return centre + np.minimum(common * skewed[:, :1] + own * skewed[:, 1:], _LONGEST)

    return MappedPrior(1 + len(level.span), coordinates)


def _kernel_index(context: PriorContext) -> Parameter:
    """It is sampled or held, but never searched, since it has no gradient."""
    held = np.asarray(context.held.get("kernel_index", 0.0))
    is_sampled = "kernel" in context.averaged
    return Parameter(
        name="kernel_index",
        label=None,
        domain="0 or more",
        guess=held,
        transform=Linear(np.ones(())) if is_sampled else Fixed(held),
        sampled_prior=MappedPrior(1, _index) if is_sampled else None,
    )


@elementwise
def _chosen_kernel(squared: Array, index: Array) -> Array:
    """From the squared distance. The three share one exponential, which is most of their cost."""
    is_gaussian, is_matern52 = index < 1, index == 1
    rate = jnp.where(is_matern52, 5.0, 3.0)
    s = jnp.sqrt(rate * jnp.maximum(squared, kernels.NEAR))
    exponential = jnp.exp(-jnp.where(is_gaussian, squared / 2, s))
    matern = (1 + s + is_matern52 * s**2 / 3) * exponential
    near = 1 - jnp.where(is_matern52, 5 / 6, 3 / 2) * squared
    return jnp.where(is_gaussian, exponential, jnp.where(squared <= kernels.NEAR, near, matern))


def _kernel_probabilities(draws: Values) -> np.ndarray:
    """The share of the draws that has each of `KERNEL_CHOICES`."""
    indices = np.minimum(np.ravel(draws["kernel_index"]), len(KERNEL_CHOICES) - 1).astype(int)
    return np.bincount(indices, minlength=len(KERNEL_CHOICES)) / len(indices)


def _index(normals: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.cumsum(_KERNEL_PRIOR[:-1]), ndtr(normals)).astype(float)
