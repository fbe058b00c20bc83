"""What all models of several outputs share."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.columns import default_names, outputs_as_given
from jaxmfgp._data.dataset import CheckedRows
from jaxmfgp._data.level import Level
from jaxmfgp._data.scalars import integer
from jaxmfgp._model import batch
from jaxmfgp._model.checking import comparison
from jaxmfgp._model.checking.comparison import Comparison
from jaxmfgp._model.model import Model, warn_about
from jaxmfgp._model.predicting.prediction import Prediction
from jaxmfgp._model.saving import archive, layout
from jaxmfgp._posterior.mixing import MixedPosterior, Mixing
from jaxmfgp._runtime.machine import check_memory

T = TypeVar("T", bound=Hashable)


class Mixed(Model):
    """A model of several outputs. Results gain an axis for them."""

    def __init__(
        self, parts: Sequence[Model], names: tuple[str, ...] | None, mixing: Mixing
    ) -> None:
        self._parts, self._names, self._mixing = tuple(parts), names, mixing

    def __getattr__(self, name: str) -> Any:
        if name in ("params", "reports", "structure"):  # they need the state that only a part has
            raise AttributeError(
                f"A model of several outputs has no {name} of its own; take them from "
                "model.output(name), or from each of model.parts."
            )
        raise AttributeError(f"'Model' object has no attribute {name!r}")

    @property
    def levels(self) -> tuple[Level, ...]:
        return tuple(
            replace(level, z=outputs_as_given(z, self._names))
            for level, z in zip(self._parts[0].levels, self._tables, strict=True)
        )

    @property
    def output_name(self) -> None:
        return None

    @property
    def output_names(self) -> tuple[str, ...] | None:
        return self._names

    @property
    def parts(self) -> tuple[Model, ...]:
        return self._parts

    @cached_property
    def log_likelihood(self) -> float:
        return sum(part.log_likelihood for part in self._parts)

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self._parts)

    @property
    def posterior(self) -> Any:
        return MixedPosterior(tuple(part.posterior for part in self._parts), self._mixing)

    def predict(
        self, x: ArrayLike, *, level: int = -1, covariance: bool = False, gradients: bool = False
    ) -> Prediction:
        points, mixing = self._parts[0]._points(x, level), self._mixing
        if covariance:
            check_memory("The covariance", len(points), 3 * self._count, "ask for fewer points")
        parts = [part._predicted(points, level, covariance, gradients) for part in self._parts]

        def stacked(name: str) -> np.ndarray:
            return np.stack(np.broadcast_arrays(*(getattr(part, name) for part in parts)), -1)

        extras: dict[str, Any] = {}
        if covariance:
            is_same = (points[:, None] == points[None]).all(2)
            extras["covariance"] = mixing.covariance(stacked("covariance"), is_same, level)
        if gradients:
            extras["mean_gradient"] = mixing.linear(stacked("mean_gradient")).swapaxes(1, 2)
            slopes = mixing.quadratic(stacked("variance_gradient"))
            extras["variance_gradient"] = slopes.swapaxes(1, 2)
        return Prediction(
            mean=mixing.mean(stacked("mean"), level),
            variance=mixing.variance(stacked("variance"), level),
            noise_variance=mixing.quadratic(stacked("noise_variance")) + self._missed_noise(level),
            output_names=self._names,
            extrapolation=parts[0].extrapolation,
            _parts=tuple(parts) if mixing.loadings is None else None,
            **extras,
        )

    def predict_mean(self, x: ArrayLike, *, level: int = -1) -> np.ndarray:
        means = np.stack([part.predict_mean(x, level=level) for part in self._parts], -1)
        return self._mixing.mean(means, level)

    def sample(
        self, x: ArrayLike, n: int = 1, *, level: int = -1, noisy: bool = False, seed: int = 0
    ) -> np.ndarray:
        seeds = np.random.default_rng(integer("seed", seed, 0)).integers(
            2**62, size=len(self._parts)
        )
        are_outputs = self._mixing.loadings is None  # a field's intervals are Gaussian
        draws = [
            part._sampled(x, n, level, noisy, of_part, may_be_mixture=are_outputs)
            for part, of_part in zip(self._parts, seeds.tolist(), strict=True)
        ]
        return self._mixing.mean(np.stack(draws, -1), level)

    def update(
        self,
        x: ArrayLike,
        z: ArrayLike,
        *,
        level: int | ArrayLike = -1,
        noise: ArrayLike | None = None,
        gradients: Any = None,
        gradient_noise: Any = None,
        refit: bool = True,
    ) -> Model:
        new = Level(x, z, noise=noise, gradients=gradients, gradient_noise=gradient_noise)
        rows = self._new_rows(new, level)
        model = batch.fitted(self._refit_plan(rows), None) if refit else self._without_refit(rows)
        warn_about(model, stacklevel=3, known=() if refit else self._warnings)
        return model

    def compare_with_high_only(self) -> Comparison:
        means = [comparison.cross_validated(part._state, part._chain) for part in self._parts]
        fused, single = (self._mixing.mean(of_part, -1) for of_part in np.stack(means, -1))
        good = self._good_rows
        return comparison.judged(self._tables[-1][good], fused[good], single[good])

    def save(self, path: str | os.PathLike[str]) -> None:
        parts = [layout.to_arrays(part._complete_state()) for part in self._parts]
        archive.write(archive.joined(parts, self._names, self._own_arrays()), path)

    def __repr__(self) -> str:
        return f"{repr(self._parts[0])[:-1]}, {self._count} outputs>"

    @property
    def _count(self) -> int:
        return self._mixing.offsets.shape[1]

    @property
    def _labels(self) -> Sequence[str]:
        return self._names or default_names(self._count)

    @property
    def _tables(self) -> Sequence[np.ndarray]:
        """Each level's outputs."""
        raise NotImplementedError

    @property
    def _good_rows(self) -> np.ndarray:
        """Of the top level."""
        raise NotImplementedError

    @property
    def _findings(self) -> list[str]:
        return self._prevailing(part._findings for part in self._parts)

    def _prevailing(self, by_part: Iterable[Iterable[T]]) -> list[T]:
        """What is found in parts that stand for over a third of the outputs between them."""
        totals = defaultdict[T, float](float)
        for share, items in zip(self._shares, by_part, strict=True):
            for item in items:
                totals[item] += share
        return [item for item, total in totals.items() if total > 1 / 3]

    def _missed_noise(self, level: int) -> Any:
        return 0.0

    def _own_arrays(self) -> dict[str, np.ndarray]:
        return {}

    def _position(self, key: int | str) -> int:
        return chosen_columns("output", [key], self._labels)[0]

    def _refit_plan(self, rows: CheckedRows) -> batch.Plan:
        """The fits that make the model with these further rows."""
        raise NotImplementedError
