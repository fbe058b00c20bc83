"""Monotone maps of each input, from linear to logarithmic, which the kernel sees in its place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.space import Fixed, Linear, MappedPrior, Parameter, Prior
from jaxmfgp._covariance.term import Component
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.words import listed
from jaxmfgp._math.derivatives import elementwise
from jaxmfgp._math.types import Array, Points, Values

# A warp of this strength makes one end of the input e times as sensitive as the other.
_NOTABLE = 1.0
_REACH = 1e3  # the factor, beyond each end, up to which an input over decades stays logarithmic
_FEW_ROWS = 30  # cannot prove a warp, so an input over decades is then its logarithm, or is not


@dataclass(frozen=True)
class UnitCube(Component):
    """Scales the inputs' box to [0, 1]. The box is a parameter, since more rows would move it."""

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level = context.level
        for name, value in (("input_lower", level.corner), ("input_range", level.span)):
            yield Parameter(name=name, label=None, guess=value, transform=Fixed(value))

    def scaled(self, params: Values, x: Points) -> Points:
        return (x - params["input_lower"][None]) / params["input_range"][None]

    def on_unit_cube(self, params: Values, x: Points) -> Points:
        return self.scaled(params, x)


@dataclass(frozen=True)
class Warp(UnitCube):
    """The parameter `warps` has one strength for each input, and 0 leaves that input as it is.

    Attributes:
        over_decades: the inputs whose values are spread over decades. Their warps go on beyond
            the inputs' box, where the others turn into straight lines.
    """

    over_decades: tuple[int, ...] = ()

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level = context.level
        centre = stated = logarithms(level, [*level.logarithmic, *self.assumed_logarithms(level)])
        varies = level.varies & level.is_on_a_line & (stated == 0)
        if "warps" in context.free:
            inherited = np.asarray(context.inherited.get("warps", centre))
            centre = inherited if inherited.any() else _most_even_warps(level) * varies + stated
        strengths = Parameter(
            name="warps",
            label="warp {input}",
            is_optional=True,
            guess=centre,
            transform=Linear(np.ones(len(centre))),
            bounds=(stated - 25.0 * varies, stated + 40.0 * varies),
            starts=(centre - 1, centre + 1),
            prior=Prior(centre, (2 + np.abs(centre) / 2) * varies),
            is_penalised=True,
        )
        yield from super().parameters(context)
        strengths = context.free_or_held(strengths, off=stated)
        if (width := context.table.warp_width) and not {"warps"} & {*context.free, *context.held}:
            strengths = replace(strengths, sampled_prior=_towards_logarithms(stated, varies, width))
        yield strengths

    def assumed_logarithms(self, level: LevelData) -> tuple[int, ...]:
        """The inputs whose warp is not learned, but taken to be a logarithm."""
        return self.over_decades if not level.parents and len(level) <= _FEW_ROWS else ()

    def on_unit_cube(self, params: Values, x: Points) -> Points:
        t, strengths = self.scaled(params, x), params["warps"][None]
        if not self.over_decades:
            return _traced_once(t, strengths)
        # A warp that is steeper than the input's logarithm would reach minus infinity above 0. So
        # below the box it is stretched, to keep its slope at the edge and go on as that logarithm.
        steepness = jnp.expm1(strengths) * (params["input_lower"] / params["input_range"])[None]
        stretch = jnp.where(self.is_over_decades(x) & (t < 0), jnp.maximum(steepness, 1.0), 1.0)
        reach = np.where(self.is_over_decades(x), _REACH, 1.0)
        return stretch * _traced_once(t / stretch, strengths, reach)

    def is_over_decades(self, x: Points) -> np.ndarray:
        """(1, d), for each column of these points."""
        return np.isin(np.arange(x.shape[1]), self.over_decades)[None]

    def applied(self, params: Values, x: Points) -> Points:
        """The warped inputs, still in the user's units."""
        # A matrix product makes XLA store them. It would otherwise warp anew for each pair.
        stretched = self.on_unit_cube(params, x) @ jnp.diag(params["input_range"])
        return params["input_lower"][None] + stretched

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        inputs = [level.inputs[i].name for i in notably_warped(draws) if i not in level.logarithmic]
        if inputs:
            yield (
                f"Level {level.index} varies faster towards one end of {listed(inputs)}, so a warp "
                "evens that out."
            )


def _towards_logarithms(stated: np.ndarray, varies: np.ndarray, width: float) -> MappedPrior:
    """Most draws leave an input as it is. The inputs are tied, as a power law has several."""

    def coordinates(normals: np.ndarray) -> np.ndarray:
        tied = 0.8 * normals[:, :1] + 0.6 * normals[:, 1:]
        return stated + varies * width * np.maximum(tied - 0.3, 0.0)

    return MappedPrior(1 + len(stated), coordinates)


def logarithms(level: LevelData, inputs: Sequence[int]) -> np.ndarray:
    """The strengths that give these inputs' logarithms, and leave the others as they are.

    An input that starts at 0 is first shifted by its least positive value.
    """
    strengths = np.zeros(len(level.span))
    for i in inputs:
        values = level.observed.x[:, i]
        least = level.corner[i] or values[values > 0].min(initial=level.span[i])
        strengths[i] = np.log1p(level.span[i] / least)
    return strengths


def notably_warped(draws: Values) -> tuple[int, ...]:
    """The positions of the inputs whose warp is worth a mention."""
    strengths = np.median(draws["warps"], axis=0) if "warps" in draws else np.zeros(0)
    return tuple(np.flatnonzero(np.abs(strengths) > _NOTABLE).tolist())


def warp(t: Points, c: Float[Array, "1 d"], reach: Array | None = None) -> Points:
    """log(1 + t (e^c - 1)) / c on [0, 1], and its tangents beyond. NumPy in gives NumPy out.

    That is the logarithm of an input whose ends are in the ratio e^c. A negative c mirrors it. With
    a `reach`, the tangents begin only once that input is so many times beyond an end.
    """
    xp, lower, upper = c.__array_namespace__(), 0.0, 1.0
    if reach is not None:
        extra = (reach - 1) * (c > _NOTABLE) / xp.expm1(xp.maximum(c, _NOTABLE))
        lower, upper = -extra / reach, 1 + extra * xp.exp(c)
    # `clip` alone halves the slope at the ends.
    inside = xp.where((t >= lower) & (t <= upper), t, xp.clip(t, lower, upper))
    is_slight = xp.abs(c) < 1e-6
    safe = xp.where(is_slight, 1.0, c)
    growth = xp.expm1(safe)
    slope = growth / (safe * (1 + inside * growth))
    curved = xp.log1p(inside * growth) / safe + slope * (t - inside)
    first_order = t + c * (inside * (1 - inside) + (1 - 2 * inside) * (t - inside)) / 2
    return xp.where(is_slight, first_order, curved)


_traced_once = jax.jit(elementwise(warp))  # several terms warp the same points


def _most_even_warps(level: LevelData) -> np.ndarray:
    """The warps that spread each input's values most evenly, as a first guess.

    People tend to space their runs evenly on the scale on which the response changes.
    """
    strengths, best = np.arange(-15.0, 30.5, 0.5), []
    for column in ((level.x[:: -(-len(level) // 2000)] - level.corner) / level.span).T:
        values = np.unique(column)
        evenly = np.linspace(values[0], values[-1], len(values))
        gaps = ((warp(values[:, None], strengths[None]) - evenly[:, None]) ** 2).sum(0)
        # Uniform values leave gaps of about 1/6 in all, which should move nothing.
        best.append(strengths[(gaps + 0.05 * np.abs(strengths)).argmin()])
    return np.array(best)
