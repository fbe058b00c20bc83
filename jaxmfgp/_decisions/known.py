"""Predictions of an output that a formula gives, from those of the outputs that it reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmfgp._data.formulas import known_values
from jaxmfgp._decisions.question import Question, Variables
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.prediction import Prediction


@dataclass(frozen=True, eq=False)
class KnownOutput:
    """It answers as the `Parts` of one output do, at coded points and at the top level.

    Attributes:
        models: of the outputs that it needs, by their positions.
        rows: points at which the top level has been run.
    """

    variables: Variables
    name: str
    models: Mapping[int, Parts]
    rows: np.ndarray

    def at(self, x: np.ndarray, outputs: Mapping[int, np.ndarray]) -> np.ndarray:
        """Its values, if the outputs that it needs have these."""
        given = {self.variables.outputs[j]: values for j, values in outputs.items()}
        columns = self.variables.inputs.columns(x) | given
        return known_values(self.variables.formulas, columns)[self.name]

    def linearised(
        self, x: np.ndarray, outputs: Mapping[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its mean (n,), and the variance (n, k) that each of k outputs gives it.

        Each of those has three rows: a standard deviation below its mean, the mean, and one above.
        Where the formula has no value, it is as much in doubt as its values over the rows are.
        """
        means = {j: own[1] for j, own in outputs.items()}
        mean, variances = self.at(x, means), np.zeros((len(x), len(outputs)))
        for k, (j, (below, _, above)) in enumerate(outputs.items()):
            ends = np.array([self.at(x, means | {j: end}) for end in (below, above)])
            variances[:, k] = ((ends - mean) ** 2).mean(0)
        is_undefined = np.isnan(variances) | np.isnan(mean)[:, None]
        return self._filled(mean), np.where(is_undefined, self.good_outputs.var(), variances)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self._filled(self.at(x, {j: own.mean(x) for j, own in self.models.items()}))

    def predict(self, x: np.ndarray) -> Prediction:
        each = {j: own.predict(x) for j, own in self.models.items()}
        around = {j: p.mean + np.outer([-1, 0, 1], p.sd) for j, p in each.items()}
        mean, variances = self.linearised(x, around)
        return Prediction(mean=mean, variance=variances.sum(1), noise_variance=0.0)

    def of_samples(self, x: np.ndarray, draws: Mapping[int, np.ndarray], n: int) -> np.ndarray:
        """(n, points), from as many samples of each output that it needs."""
        if not self.models:
            return np.tile(self.mean(x), (n, 1))
        values = self.at(np.tile(x, (n, 1)), {j: draws[j].ravel() for j in self.models})
        return self._filled(values).reshape(n, len(x))

    @cached_property
    def good_outputs(self) -> np.ndarray:
        values = self.at(self.rows, {j: own.mean(self.rows) for j, own in self.models.items()})
        return values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)

    def _filled(self, values: np.ndarray) -> np.ndarray:
        is_missing = np.isnan(values)
        return (
            np.where(is_missing, self.good_outputs.mean(), values) if is_missing.any() else values
        )


def known_outputs(question: Question, models: Mapping[int, Parts]) -> dict[int, KnownOutput]:
    """Those that the goal involves, by position, given a model of each output that it needs."""
    variables, rows = question.variables, next(iter(models.values())).levels[-1].observed.x
    return {
        j: KnownOutput(variables, name, {k: models[k] for k in variables.modelled([j])}, rows)
        for j in question.goal.involved
        if (name := variables.outputs[j]) in variables.formulas
    }
