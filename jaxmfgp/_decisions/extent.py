"""Where a model has data, and a warning for questions that reach far beyond it."""

import warnings

import numpy as np
from scipy.spatial import KDTree

from jaxmfgp._data.names import listed
from jaxmfgp._errors import FitWarning
from jaxmfgp._model.internals import coded_levels, names_of
from jaxmfgp._model.model import Model

_MUCH = 0.1  # of the points
_MOST_ROWS = 4096


class Extent:
    """Each input's range is that of all the levels that have it."""

    def __init__(self, model: Model) -> None:
        self.names = names_of(model)
        self.inputs = [np.asarray(level.x) for level in coded_levels(model)]
        self.input_names = tuple(map(self.names.of_input, range(self.inputs[0].shape[1])))
        seen = [*map(self._seen, range(len(self.input_names)))]
        self.lower, self.upper = np.array([(own.min(), own.max()) for own in seen]).T
        self._counts = np.array([*map(len, seen)])

    def _seen(self, index: int) -> np.ndarray:
        lacking = self.names.lacking
        return np.concatenate(
            [x[:, index] for k, x in enumerate(self.inputs) if index not in lacking.get(k, ())]
        )

    def warn_if_outside(self, x: np.ndarray) -> None:
        """A few rows fall short of their region's edges, so the margin allows for that."""
        margin = (self.upper - self.lower) * np.clip(3 / self._counts, 0.05, 0.25)
        is_beyond = (x < self.lower - margin) | (x > self.upper + margin)
        share = np.mean(is_beyond.any(1) | self._is_in_a_gap(x))
        if share > _MUCH:
            beyond = [self.input_names[i] for i in np.flatnonzero(is_beyond.mean(0) > share / 4)]
            where = f"beyond the range of {listed(beyond)}" if beyond else "far from every row"
            warnings.warn(
                f"{share:.0%} of the input distribution lies outside the data, {where}, where the "
                "model can only extrapolate. Add runs there, or narrow the inputs.",
                FitWarning,
                stacklevel=3,
            )

    def _is_in_a_gap(self, x: np.ndarray) -> np.ndarray:
        """Several times further from any row than the rows are from each other."""
        width = len(self.lower)
        used = [i for i in self.names.used(0, width) if i not in self.names.categories]
        span = np.where(self.upper > self.lower, self.upper - self.lower, np.inf)[used]
        rows = np.vstack([own[:: -(-len(own) // _MOST_ROWS), used] for own in self.inputs])
        if not used or len(rows := np.unique(rows / span, axis=0)) < 2:
            return np.zeros(len(x), bool)
        tree = KDTree(rows)
        spacing = tree.query(rows, 2)[0][:, 1].max()
        return tree.query(x[:, used] / span)[0] > max(2 * spacing, 0.1)
