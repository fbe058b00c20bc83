"""What all plots share: their axes, and a view of one output as a function of numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmfgp._data.checks import box, chosen_columns, per_input, positions
from jaxmfgp._decisions.distributions import Extent
from jaxmfgp._errors import requires
from jaxmfgp._model.model import Model, parts_of
from jaxmfgp._model.prediction import Prediction

with requires("plot"):
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_MARKERS = 3000


def new_axes(count: int) -> Any:
    import matplotlib.pyplot as plt  # chooses a backend, so only when no axes are given

    size = (5 * count + 1.4, 4.2)
    return plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]


def labelled(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text:
            setter(text, parse_math=False, usetex=False)  # users' names stay text
    return ax


def name_categories(axis: Axis, labels: Sequence[Any] | None) -> None:
    if labels is not None:
        is_crowded = axis is axis.axes.xaxis and sum(len(str(label)) for label in labels) > 40
        turn = 90 if is_crowded else 0
        axis.set_ticks(range(len(labels)), [*map(str, labels)], parse_math=False, rotation=turn)


def thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    return [array[:: -(-len(array) // _MOST_MARKERS)] for array in arrays]


class View(Extent):
    def __init__(self, model: Model, output: int | str) -> None:
        extent = Extent.of(model)
        super().__init__(extent.variables, extent.x_by_level)
        labels = parts_of(model).labels
        (self.output,) = chosen_columns("output", [output], labels)
        self.output_name, self._model = labels[self.output], model.output(self.output)
        self.width = self.x_by_level[0].shape[1]

    def rows(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Inputs and outputs, without bad rows: one sentinel would flatten a whole plot."""
        parts = parts_of(self._model)
        bad = [*parts.levels[level].outliers] if parts.is_single else []
        return np.delete(parts.x_of(level), bad, 0), np.delete(parts.table(level), bad)

    def predict(self, x: np.ndarray, level: int) -> Prediction:
        return self._model.predict(self.inputs.decoded(x), level=level)

    def position(self, key: int | str) -> int:
        if isinstance(key, str):
            return positions([key], self.inputs.names, "The model")[0]
        if not -self.width <= key < self.width:
            raise ValueError(f"The model has no input {key}; use 0 to {self.width - 1}, or a name.")
        return key % self.width

    def centre(self, at: Any) -> np.ndarray:
        if at is not None:
            point = np.array(per_input("at", at, self.inputs.given_names), object).reshape(1, -1)
            return self.inputs.coded("at", point)[0]
        centre = np.median(self.x_by_level[-1], axis=0)
        for i in self.inputs.categories:
            centre[i] = np.bincount(self.x_by_level[-1][:, i].astype(int)).argmax()
        return centre

    def axes(self, indices: Sequence[int], bounds: Any, size: int) -> list[np.ndarray]:
        """Evenly spaced values of each of these inputs, or all its categories."""
        if bounds is None:
            bounds = [(self.lower[i], self.upper[i]) for i in indices]
        names = [self.inputs[i].name for i in indices] if self.inputs.are_named else None
        evenly = np.linspace(*box(bounds, len(indices), names), size).T
        labels = self.inputs.categories
        return [
            np.arange(len(labels[i]), dtype=float) if i in labels else values
            for i, values in zip(indices, evenly, strict=True)
        ]

    def line(self, index: int, centre: np.ndarray, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Values of one input, and the points that have them and are otherwise `centre`."""
        (values,) = self.axes([index], None if bounds is None else [bounds], 300)
        points = np.tile(centre, (len(values), 1))
        points[:, index] = values
        return values, points

    def nearness(self, x: np.ndarray, centre: np.ndarray, level: int, along: int) -> np.ndarray:
        """From 0 to 1, of a level's rows to the line through `centre`."""
        squares = np.zeros(len(x))
        for i in {*self.inputs.used(level)} - {along}:
            offsets = self.inputs.unit_places(x, [i]) - self.inputs.unit_places(centre[None], [i])
            squares += (offsets**2).sum(1)
        return np.exp(-8 * squares)
