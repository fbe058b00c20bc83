"""A campaign's results as the data of a fit: their noise, input ranges and transforms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxmfgp._data.columns import Outputs
from jaxmfgp._data.dataset import Dataset, dataset_of
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.inputs.logarithmic import LogarithmicInput
from jaxmfgp._data.level import Level, Priors
from jaxmfgp._data.options import LEVEL_OPTIONS, Settings
from jaxmfgp._decisions.question import Question
from jaxmfgp._runtime.padding import GROWING_STEP

# One level's coded inputs, its outputs, and their standard errors or NaN.
Table: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


def dataset_for(
    tables: list[Table], question: Question, settings: Settings, arguments: Mapping[str, Any]
) -> Dataset:
    """From a table for each level. A list among the `arguments` has one entry for each too."""
    labels, levels = tuple(question.variables.measured), []
    for k, (x, z, errors) in enumerate(tables):
        options = {name: arguments.get(name) for name in LEVEL_OPTIONS}
        for name, value in options.items():
            if isinstance(value, list | tuple) and len(value) != len(tables):
                raise ValueError(f"{name} has {len(value)} entries; pass one for each level.")
            options[name] = value[k] if isinstance(value, list | tuple) else value
        if isinstance(options["priors"], Mapping):
            options["priors"] = Priors(**options["priors"])
        if not np.isnan(errors).all():
            options["noise"] = _noise(options["noise"], errors, labels)
        levels.append(Level(x, z, **options))
    outputs = Outputs(len(labels), None if labels == ("z",) else labels, may_be_missing=True)
    inputs = _covering(question.variables.inputs, np.vstack([x for x, *_ in tables]))
    dataset = dataset_of(levels, inputs, outputs, {}, settings.ordered, is_coded=True)
    if not settings.defaults.sampler.is_incremental:  # which pads as much itself
        padded = (replace(level, padding=GROWING_STEP) for level in dataset.levels)
        return replace(dataset, levels=tuple(padded))
    # Its priors follow the range that is searched, of which the first runs show only a part.
    region = question.region
    corners = np.array([region.lower, region.upper])
    dataset = dataset.on(inputs.fitted_to([*(x for x, *_ in tables), corners]))
    sides = question.goal.bad_sides().items()
    transforms = {j: "auto_above" if side > 0 else "auto_below" for j, side in sides}
    return replace(dataset, transforms=transforms)


def _covering(inputs: Inputs, x: np.ndarray) -> Inputs:
    """With each logarithm carried on to any runs that lie outside the bounds."""
    changed = {}
    for i in inputs.positions_of(LogarithmicInput):
        changed[i] = inputs[i].covering(np.r_[inputs[i].lower, inputs[i].upper, x[:, i]])
    return inputs.changed(changed)


def _noise(stated: Any, errors: np.ndarray, labels: Sequence[str]) -> Any:
    """A level's `noise`, from its runs' standard errors (n, m).

    A run without one gets the variance that was stated for its level, or else the median of those
    that were told.
    """
    each = Outputs(len(labels), tuple(labels)).noises("estimate" if stated is None else stated)
    noises = {}
    for j, (label, variances) in enumerate(zip(labels, errors.T**2, strict=True)):
        noises[label] = own = each[j % len(each)]
        if not (is_lacking := np.isnan(variances)).all():
            usual = np.nanmedian(variances) if isinstance(own, str) else own
            noises[label] = np.where(is_lacking, usual, variances)
    return noises if len(labels) > 1 else noises[labels[0]]
