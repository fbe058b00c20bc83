"""Monotone maps of each input, from linear to logarithmic, which the kernel sees in its place."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.space import Fixed, Linear, Parameter, Prior
from jaxmfgp._covariance.term import Component
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names, listed
from jaxmfgp._math.derivatives import elementwise
from jaxmfgp._math.types import Array, Points, Values

# A warp of this strength makes one end of the input e times as sensitive as the other.
_NOTABLE = 1.0
_REACH = 1e3  # the factor, beyond each end, up to which an input over decades stays logarithmic
_FEW_ROWS = 30  # cannot prove a warp, so an input over decades then starts as its logarithm


@dataclass(frozen=True)
class Warp(Component):
    """The parameter `warps` has one strength for each input, and 0 leaves that input as it is.

    Attributes:
        has_reach: whether the parameter `warp_reach` carries some warps on beyond the inputs' box.
    """

    has_reach: bool = False

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        level = context.level
        centre = stated = _logarithms(level, level.logarithmic)
        decades = _logarithms(level, level.over_decades)
        usual = stated + decades * (not level.parents and len(level) <= _FEW_ROWS)
        varies = level.varies & level.is_numeric & (stated == 0)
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
        yield from input_box(level)
        yield context.free_or_held(strengths, off=usual)
        if self.has_reach:
            reach = np.where(decades > 0, _REACH, 1.0)
            yield Parameter(
                name="warp_reach", label=None, domain="above 0", guess=reach, transform=Fixed(reach)
            )

    def applied(self, params: Values, x: Points) -> Points:
        """The warped inputs, still in the user's units."""
        # A matrix product makes XLA store them. It would otherwise warp anew for each pair.
        stretched = on_unit_cube(params, x) @ jnp.diag(params["input_range"])
        return params["input_lower"][None] + stretched

    def findings(self, level: LevelData, names: Names, draws: Values) -> Iterator[str]:
        inputs = [names.of_input(i) for i in notably_warped(draws) if i not in level.logarithmic]
        if inputs:
            yield (
                f"Level {level.index} varies faster towards one end of {listed(inputs)}, so a warp "
                "evens that out."
            )


def _logarithms(level: LevelData, inputs: tuple[int, ...]) -> np.ndarray:
    """The strengths that give these inputs' logarithms, and leave the others as they are."""
    strengths, logs = np.zeros(len(level.span)), [*inputs]
    strengths[logs] = np.log1p(level.span[logs] / level.corner[logs])
    return strengths


def input_box(level: LevelData) -> Iterator[Parameter]:
    """The inputs' range, as fixed parameters. It is saved, since more rows would move it."""
    for name, value in (("input_lower", level.corner), ("input_range", level.span)):
        yield Parameter(name=name, label=None, guess=value, transform=Fixed(value))


def on_unit_cube(params: Values, x: Points) -> Points:
    """The inputs with `input_box` scaled to [0, 1], and warped if the level has warps."""
    t = (x - params["input_lower"][None]) / params["input_range"][None]
    shape = [params[name][None] for name in ("warps", "warp_reach") if name in params]
    return _traced_once(t, *shape) if shape else t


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
