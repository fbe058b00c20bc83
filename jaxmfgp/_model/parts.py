"""How a model's outputs follow from the one-output models that it holds, its parts."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.columns import default_names
from jaxmfgp._data.dataset import CheckedRows
from jaxmfgp._data.inputs.inputs import Inputs
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.scalars import level_index
from jaxmfgp._data.words import listed
from jaxmfgp._model import batch, summary, updating
from jaxmfgp._model.checking.leave_one_out import (
    ByOutput,
    LeaveOneOut,
    leave_one_out,
    stacked_by_row,
)
from jaxmfgp._model.posterior import Mixing
from jaxmfgp._model.prediction import Prediction, predicted
from jaxmfgp._model.sampling import FunctionSamples, SampleShape, samples
from jaxmfgp._model.state import MOST_PARTS, State
from jaxmfgp._model.summary import findings
from jaxmfgp._posterior import pathwise, predictive
from jaxmfgp._posterior.predictive import in_chunks
from jaxmfgp._runtime.machine import check_memory

T = TypeVar("T", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Parts:
    """One or more outputs, each with a model of its own. In a `Field` they share their models.

    Points are coded here. Results have a last axis for the outputs, unless there is only one.

    Attributes:
        has_output: for each level (rows, m), which outputs each row has; None if all have all.
    """

    states: tuple[State, ...]
    output_names: tuple[str, ...] | None
    has_output: tuple[np.ndarray, ...] | None = field(default=None, kw_only=True)

    @staticmethod
    def of(state: State) -> "Parts":
        return Parts((state,), None if state.output_name is None else (state.output_name,))

    @property
    def inputs(self) -> Inputs:
        return self.states[0].inputs

    @property
    def levels(self) -> tuple[LevelData, ...]:
        """Those of the first part, which has only the rows that have its output."""
        return self.states[0].levels

    @property
    def count(self) -> int:
        return self.mixing.offsets.shape[1]

    @property
    def labels(self) -> Sequence[str]:
        return self.output_names or default_names(self.count)

    @property
    def are_outputs(self) -> bool:
        """Whether each part is an output, rather than a component."""
        return self.mixing.loadings is None

    @property
    def is_single(self) -> bool:
        """Whether the one part is the whole model."""
        return self.are_outputs and self.count == 1

    @cached_property
    def mixing(self) -> Mixing:
        zeros = np.zeros((len(self.levels), len(self.states)))
        return Mixing(None, zeros, zeros)

    @property
    def shares(self) -> np.ndarray:
        """How much of the outputs each part stands for. They sum to 1."""
        return np.full(self.count, 1 / self.count)

    @property
    def stand_alone(self) -> State:
        """Of one output: a model with that output's own parameters and chain."""
        return self.states[0]

    @property
    def good_rows(self) -> np.ndarray:
        """The top level's rows that have all outputs, and are bad in none."""
        is_good = np.array(self.present(-1).all(1))
        for state, has in zip(self.states, self.present(-1).T, strict=True):
            is_good[np.flatnonzero(has)[[*state.top.data.outliers]]] = False
        return np.flatnonzero(is_good)

    @property
    def findings(self) -> list[str]:
        return self.prevailing(map(findings, self.states))

    @property
    def warnings(self) -> Sequence[str]:
        if self.is_single:
            return self.states[0].warnings
        concerned = defaultdict(list)
        for label, state in zip(self.labels, self.states, strict=True):
            for message in state.warnings:
                concerned[message].append(label)
        return [f"For {listed(labels)}: {message}" for message, labels in concerned.items()]

    def prevailing(self, by_part: Iterable[Iterable[T]]) -> list[T]:
        """What is found in parts that stand for over a third of the outputs between them."""
        totals = defaultdict[T, float](float)
        for share, items in zip(self.shares, by_part, strict=True):
            for item in items:
                totals[item] += share
        return [item for item, total in totals.items() if total > 1 / 3]

    def present(self, level: int) -> np.ndarray:
        """(rows, parts), whether each part has each of the level's rows."""
        if self.has_output is not None:
            return self.has_output[level]
        return np.ones((len(self.levels[level].observed), len(self.states)), bool)

    def x_of(self, level: int) -> np.ndarray:
        """The coded inputs of all the level's rows."""
        own = [state.levels[level].observed.x for state in self.states]
        return own[0] if self.has_output is None else np.nanmax(self.by_row(own, level), -1)

    def table(self, level: int) -> np.ndarray:
        """The level's observed outputs, always as (n, m), with NaN for any that are missing."""
        return self.by_row([state.levels[level].observed.z for state in self.states], level)

    @property
    def good_outputs(self) -> np.ndarray:
        """The top level's outputs at the `good_rows`."""
        return self.table(-1)[self.good_rows]

    def by_row(self, by_part: Sequence[np.ndarray], level: int) -> np.ndarray:
        return stacked_by_row(by_part, self.present(level))

    def by_label(self, by_part: Sequence[Any], level: int, ndim: int) -> dict[str, Any] | None:
        """A dict by output, without those that are None. Arrays of `ndim` axes have rows.

        Those get a copy of a nearby row wherever their output is missing, which `fit` ignores.
        """
        places = np.maximum(self.present(level).cumsum(0) - 1, 0).T
        entries = zip(self.labels, by_part, places, strict=False)
        return {
            label: own[rows] if np.ndim(own) == ndim else own
            for label, own, rows in entries
            if own is not None
        } or None

    def output(self, j: int) -> "Parts":
        return Parts.of(self.states[j])

    def shaped(self, by_output: Any) -> Any:
        return by_output if self.count > 1 else by_output[..., 0]

    def points(self, x: ArrayLike, level: int) -> np.ndarray:
        """A user's inputs to this level, checked and coded."""
        index = level_index(level, len(self.levels))
        return self.inputs.coded("x", x, index)

    def mean(self, x: np.ndarray, level: int = -1) -> np.ndarray:
        means = [in_chunks(predictive.mean, state.chain(level), x)[0] for state in self.states]
        return self.shaped(self.mixing.mean(np.stack(means, -1), level))

    def predict(
        self, x: np.ndarray, level: int = -1, covariance: bool = False, gradients: bool = False
    ) -> Prediction:
        if covariance:
            check_memory("The covariance", len(x), max(3 * self.count, 6), "ask for fewer points")
        mixing = self.mixing
        parts = [predicted(s, x, level, covariance, gradients) for s in self.states]
        if self.is_single:
            return parts[0]

        def stacked(name: str) -> np.ndarray:
            return np.stack(np.broadcast_arrays(*(getattr(part, name) for part in parts)), -1)

        extras: dict[str, Any] = {}
        if covariance:
            is_same = (x[:, None] == x[None]).all(2)
            extras["covariance"] = mixing.covariance(stacked("covariance"), is_same, level)
        if gradients:
            extras["mean_gradient"] = mixing.linear(stacked("mean_gradient")).swapaxes(1, 2)
            slopes = mixing.quadratic(stacked("variance_gradient"))
            extras["variance_gradient"] = slopes.swapaxes(1, 2)
        whole = Prediction(
            mean=mixing.mean(stacked("mean"), level),
            variance=mixing.variance(stacked("variance"), level),
            noise_variance=mixing.quadratic(stacked("noise_variance")) + self.missed_noise(level),
            output_names=self.output_names,
            extrapolation=parts[0].extrapolation,
            _parts=tuple(parts) if self.are_outputs else None,
            **extras,
        )
        return whole if self.count > 1 else whole.output(0)

    def missed_noise(self, level: int) -> Any:
        """The variance of the noise that no part models."""
        return 0.0

    def sample(self, x: np.ndarray, n: int, level: int, noisy: bool, seed: int) -> np.ndarray:
        seeds = np.random.default_rng(seed).integers(2**62, size=len(self.states)).tolist()
        draws = [  # a field's intervals are Gaussian, so its samples must be too
            samples(state, x, n, level, own, noisy=noisy, may_mix=self.are_outputs)
            for state, own in zip(self.states, [seed] if self.is_single else seeds, strict=True)
        ]
        return self.shaped(self.mixing.mean(np.stack(draws, -1), level))

    def sample_functions(self, n: int, level: int, seed: int) -> FunctionSamples:
        rng, parts = np.random.default_rng(seed), []
        for state in self.states:
            chain = state.chain(level)
            parts.append((chain, pathwise.draw(state.levels, chain, n, rng)))
        return FunctionSamples(tuple(parts), SampleShape(n, self.inputs))

    def leave_one_out(self, *, keep_cheap_rows: bool) -> LeaveOneOut:
        checks = tuple(
            leave_one_out(state.top, keep_cheap_rows=keep_cheap_rows) for state in self.states
        )
        if self.is_single:
            return checks[0]
        mean = self.by_row([check.mean for check in checks], -1)
        variance = self.by_row([check.variance for check in checks], -1)
        return ByOutput(
            observed=self.table(-1),
            mean=mean,
            variance=variance,
            _checks=checks,
            _labels=self.labels,
        )

    def refitting(self, rows: CheckedRows) -> batch.ModelFits:
        """The fits that make the model with these further rows."""
        fits = []
        for j, state in enumerate(self.states):
            levels = updating.grown_levels(state, rows.of_output(j))
            descriptions, settings = updating.described_anew(levels, state.settings)
            fits.append(batch.Fit(descriptions, state.output_name, settings, state.fitted))
        assemble = partial(Parts, output_names=self.output_names, has_output=self._with(rows))
        return batch.ModelFits(fits, assemble)

    def without_refit(self, rows: CheckedRows) -> "Parts":
        states = (updating.without_refit(s, rows.of_output(j)) for j, s in enumerate(self.states))
        return replace(self, states=tuple(states), has_output=self._with(rows))

    def _with(self, rows: CheckedRows) -> tuple[np.ndarray, ...] | None:
        """`has_output`, once these rows are added."""
        new = (~np.isnan(rows.z[rows.levels == k]) for k in range(len(self.levels)))
        return outputs_present([np.vstack([self.present(k), has]) for k, has in enumerate(new)])

    def arrays(self) -> dict[str, np.ndarray]:
        """What a saved file must hold beside the parts."""
        return {f"level{k}/has_output": 1.0 * has for k, has in enumerate(self.has_output or ())}

    @staticmethod
    def from_arrays(
        states: tuple[State, ...], names: tuple[str, ...] | None, arrays: Mapping[str, np.ndarray]
    ) -> "Parts":
        """The parts that gave these `arrays`."""
        present = tuple(arrays[f"level{k}/has_output"] == 1 for k in range(len(arrays)))
        return Parts(states, names, has_output=present or None)

    def __str__(self) -> str:
        if self.count > MOST_PARTS:
            return summary.digest(self, f"{self.count} outputs, each fitted alone")
        return "\n\n\n".join(map(summary.describe, self.states))


def outputs_present(by_level: Sequence[np.ndarray]) -> tuple[np.ndarray, ...] | None:
    """`Parts.has_output` from these tables of it, without the rows that have no output at all."""
    kept = tuple(has[has.any(1)] for has in by_level)
    return None if all(has.all() for has in kept) else kept
