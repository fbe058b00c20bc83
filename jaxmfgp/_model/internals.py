"""What decisions, plots and commands may know of a model, beyond its public face."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from jaxmfgp._data.dataset import CheckedRows
from jaxmfgp._data.level import Level
from jaxmfgp._data.names import Names
from jaxmfgp._model import updating
from jaxmfgp._model.model import Model
from jaxmfgp._model.predicting.prediction import Prediction
from jaxmfgp._posterior.chain import Chain


def chain_of(model: Model) -> Chain:
    """For decisions, which need covariances between levels that `predict` does not give."""
    return model._chain


def stand_alone(model: Model) -> Model:
    """For `suggest`, which needs a chain for each output. An output of a field is fitted for it."""
    return model._stand_alone


def one_output(model: Model, output: int | str | None, purpose: str) -> Model:
    if output is None and len(model._labels) > 1:
        raise ValueError(f"The model has several outputs; say which to {purpose}, with output=.")
    return model if output is None else model.output(output)


def as_if_run(model: Model, point: np.ndarray, level: int) -> Model:
    """A one-output model that has also seen its own mean at a coded point, for planning a batch."""
    known = model._state.levels[level].observed.noise
    z = model._predicted(point[None], level, covariance=False, gradients=False).mean
    noise = None if known is None else np.asarray(known.mean())
    rows = CheckedRows(point[None], z[:, None], (noise,), np.array([level]))
    return Model(updating.at_same_parameters(model._state, rows))


def top_outputs(model: Model) -> np.ndarray:
    """The top level's observed outputs."""
    return np.asarray((model._coded_levels if model.parts[0] is model else model.levels)[-1].z)


def chance_within(prediction: Prediction, lower: float, upper: float) -> np.ndarray:
    """The probability that the latent function of a one-output prediction is within these ends."""
    shares = []
    for end in (lower, upper):
        values = np.full(len(prediction.mean), np.clip(end, -1e150, 1e150))
        values, mean, variance = prediction._as_gaussian(values, noisy=False)
        shares.append(ndtr((values - mean) / np.sqrt(variance + 1e-300)))
    return shares[1] - shares[0]


def output_labels(model: Model) -> Sequence[str]:
    return model._labels


def findings_of(model: Model) -> list[str]:
    return model._findings


def warnings_of(model: Model) -> tuple[str, ...]:
    return model._warnings


def shares_of(model: Model) -> np.ndarray:
    return model._shares


def parents_of(model: Model, level: int) -> tuple[int, ...]:
    """The levels that this one is built on: none, the one below, or all unordered sources."""
    return model.parts[0]._state.levels[level].parents


def names_of(model: Model) -> Names:
    return model.parts[0]._state.names


def coded_levels(model: Model) -> list[Level]:
    """The first part's levels, with all the model's inputs, as numbers."""
    return model._coded_levels
