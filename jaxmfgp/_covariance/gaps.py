"""Doubt between the values of an input that takes only a few, as in a factorial design.

No row can show what the response does there. A kernel that fits the rows would bridge the gaps
with the smoothest curve, and be far too sure of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.linear import FeatureTerm
from jaxmfgp._covariance.space import Fixed, Parameter
from jaxmfgp._covariance.warp import UnitCube
from jaxmfgp._data.inputs.input import FEW_VALUES
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._math.types import Points, Values

_SIZE = 0.7  # its sd halfway between two values, as a share of the residuals' sd


@dataclass(frozen=True)
class GapTerm(FeatureTerm):
    """For each such input, a random multiple of the polynomial whose roots are its values.

    That is the first polynomial that the rows cannot see. It is 0 at all of them, so no fit depends
    on it. Midway between three evenly spaced values it has 0.4 of the size that it has between two,
    and with four values 0.15.

    Attributes:
        counts: the position of each such input, with the number of its values over all levels.
    """

    cube: UnitCube
    counts: tuple[tuple[int, int], ...]

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        inputs = context.level.inputs
        size = np.array(_SIZE * context.residual_sd / np.sqrt(len(self.counts)))
        values = np.tile(context.level.corner, (FEW_VALUES, 1))
        for i, count in self.counts:
            values[:count, i] = np.resize(inputs[i].few_values or inputs[i].lower, count)
        for name, value in (("gap_sd", size), ("gap_values", values)):
            yield Parameter(name=name, label=None, guess=value, transform=Fixed(value))
        yield from self.cube.parameters(context)

    def features(self, params: Values, x: Points) -> Points:
        t, result = self.cube.on_unit_cube(params, x).clip(0.0, 1.0), jnp.zeros(x.shape)
        roots = self.cube.on_unit_cube(params, params["gap_values"])
        for i, count in self.counts:
            product = (t[:, i, None] - roots[None, :count, i]).prod(1)
            result = result.at[:, i].set(4 * (count - 1) * product)
        return params["gap_sd"] * result

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        for i, count in self.counts if not level.parents else ():
            yield (
                f"The input {level.inputs[i].name} takes only {count} values, so intervals "
                "widen between them."
            )
