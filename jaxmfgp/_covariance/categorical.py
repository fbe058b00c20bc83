"""How alike a categorical input's categories are. Such an input holds codes from 0.

Each category has a place in a plane, and a height above that plane along an axis of its own. Two
categories correlate by a Gaussian kernel in their distance. A last parameter scales all heights,
and so says how much the plane explains. With every parameter at 0, all are equally far apart.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from jaxmfgp._covariance.context import PriorContext
from jaxmfgp._covariance.space import Linear, Parameter, Prior
from jaxmfgp._covariance.term import Factor, LevelBelow
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.words import listed
from jaxmfgp._math.types import Array, Points, Square, Values, Vector

_PER_CATEGORY = 3
_PRIOR_WIDTHS = np.array([0.7, 0.7, 0.5])  # of a category's place, and of its log-height
_SHARED_PRIOR_WIDTH = 1.0


@dataclass(frozen=True)
class Categorical(Factor):
    column: int

    @property
    def name(self) -> str:
        return f"categories_{self.column}"

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def parameters(self, context: PriorContext) -> Iterator[Parameter]:
        """At level 0, the prior treats all categories as equally similar.

        A higher level starts from the similarities that were learned below it.
        """
        level, varies = context.level, context.level.varies[self.column]
        count, codes = level.categories[self.column], level.x[:, self.column].astype(int)
        centre = np.asarray(context.inherited.get(self.name, np.zeros(count * _PER_CATEGORY + 1)))
        # Equal distances are a saddle, so the search starts from the order of the mean outputs.
        totals = np.bincount(codes, level.detrended(level.z) / level.spread, count)
        effects = totals / (np.bincount(codes, minlength=count) + 1)
        start = np.append(np.c_[effects, 0.1 * np.cos(np.arange(count)), np.zeros(count)], 0.0)
        start *= varies
        widths = np.append(np.tile(_PRIOR_WIDTHS, count), _SHARED_PRIOR_WIDTH) * varies
        parameter = Parameter(
            name=self.name,
            label=None,
            guess=centre if np.abs(centre).max() > 0.2 else start,
            transform=Linear(np.ones(len(centre))),
            bounds=(centre - 8 * widths, centre + 8 * widths),
            starts=(centre - widths / 2, centre + widths / 2),
            step=0.5,
            prior=Prior(centre, widths),
            is_penalised=True,
        )
        yield context.free_or_held(parameter, centre if centre.any() else 0.02 * start)

    def correlations(self, params: Values) -> Square:
        """The correlation of each category with each. NumPy in gives NumPy out."""
        flat = params[self.name]
        each = flat[:-1].reshape(-1, _PER_CATEGORY)
        xp, plane = each.__array_namespace__(), each[:, :-1]
        heights = xp.exp(2 * (each[:, -1] + flat[-1])) / 2
        squares = ((plane[:, None] - plane[None]) ** 2).sum(2)
        squares += (heights[:, None] + heights[None]) * (1 - np.eye(len(each)))
        return xp.exp(-squares / (2 * params["length_scales"][self.column] ** 2))

    def between(
        self, params: Values, a: Points, b: Points, below: LevelBelow | None
    ) -> Float[Array, "n m"]:
        table = self.correlations(params)
        return self._indicators(a, len(table)) @ table @ self._indicators(b, len(table)).T

    def draw_frequencies(self, params: Values, size: int, rng: np.random.Generator) -> np.ndarray:
        flat = np.asarray(params[self.name])
        each = flat[:-1].reshape(-1, _PER_CATEGORY)
        heights = np.diag(np.exp(each[:, -1] + flat[-1]) / np.sqrt(2))
        places = np.hstack([each[:, :-1], heights]) / float(params["length_scales"][self.column])
        return places @ rng.normal(size=(places.shape[1], size))

    def phases(self, frequencies: Array, x: Points, below: Vector) -> Float[Array, "m f"]:
        return self._indicators(x, len(frequencies)) @ frequencies

    def findings(self, level: LevelData, draws: Values) -> Iterator[str]:
        """Only the lowest level that has the input describes it."""
        if level.index and self.column not in level.inputs.lacking.get(level.index - 1, ()):
            return
        labels = level.inputs.categories[self.column]
        sentence = f"The input {level.inputs[self.column].name} has the categories {listed(labels)}"
        each = (dict(zip(draws, draw, strict=True)) for draw in zip(*draws.values(), strict=True))
        table = np.mean([self.correlations(draw) for draw in each], axis=0)
        distances = 1 - table[np.triu_indices(len(labels), 1)]
        if len(labels) >= 3 and distances.min() <= np.median(distances) / 2:
            first, second = divmod(int(np.triu(table, 1).argmax()), len(table))
            sentence += f"; {labels[first]} and {labels[second]} are the most alike"
        yield f"{sentence}."

    def _indicators(self, x: Points, count: int) -> Float[Array, "n categories"]:
        """Products with these replace look-ups, whose derivative is a slow scatter."""
        return jax.nn.one_hot(x[:, self.column].astype(int), count)


def parameter_names(level: LevelData) -> frozenset[str]:
    """The parameter of each of the level's categorical inputs."""
    return frozenset(Categorical(column).name for column in level.categories)
