"""A field of outputs, as a few patterns whose scores each have a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.checks import finite
from jaxmfgp._data.dataset import CheckedRows, with_outputs
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import Settings
from jaxmfgp._estimation.search import Report
from jaxmfgp._fitting.feasibility import describe_feasible
from jaxmfgp._math.types import Params
from jaxmfgp._model import batch, updating
from jaxmfgp._model.checking.leave_one_out import LeaveOneOut
from jaxmfgp._model.model import Model, fitted, fitting
from jaxmfgp._model.outputs import components, digest
from jaxmfgp._model.outputs.components import Components
from jaxmfgp._model.outputs.mixed import Mixed
from jaxmfgp._model.predicting.function_samples import FunctionSamples
from jaxmfgp._model.predicting.prediction import Prediction
from jaxmfgp._model.structure import Structure
from jaxmfgp._posterior.mixing import OutputPosterior

_MUCH_MISSED = 0.05


class Field(Mixed):
    def __init__(
        self,
        parts: Sequence[Model],
        names: tuple[str, ...] | None,
        tables: Sequence[np.ndarray],
        found: Components,
    ) -> None:
        super().__init__(parts, names, found.mixing)
        self._observed, self._found = tables, found

    def output(self, key: int | str) -> Model:
        j = self._position(key)
        tables = [z[:, [j]] for z in self._observed]
        return FieldOutput(self._parts, (self._labels[j],), tables, self._found.of(j))

    def sample(
        self, x: ArrayLike, n: int = 1, *, level: int = -1, noisy: bool = False, seed: int = 0
    ) -> np.ndarray:
        """What the patterns miss is drawn as a combination of rows' leftovers, to stay coherent."""
        draws = super().sample(x, n, level=level, noisy=noisy, seed=seed)
        rng = np.random.default_rng([seed, 1])
        distinct, copies = np.unique(self._parts[0]._points(x, level), axis=0, return_inverse=True)
        draws += self._missed((n, len(distinct)), level, rng)[:, copies.ravel()]
        return rng.normal(draws, np.sqrt(self._missed_noise(level))) if noisy else draws

    def sample_functions(self, n: int = 1, *, level: int = -1, seed: int = 0) -> FunctionSamples:
        """What the patterns miss is one combination of leftovers at all inputs, to stay smooth."""
        functions = super().sample_functions(n, level=level, seed=seed)
        offsets = self._found.offsets[level] + self._missed(
            (n,), level, np.random.default_rng([seed, 1])
        )
        return replace(functions, _loadings=self._found.loadings, _offsets=offsets)

    def leave_one_out(self) -> LeaveOneOut:
        """Each row's scores are predicted without it, but the patterns come from all rows."""
        checks = [part.leave_one_out() for part in self._parts]
        mean, variance = np.stack([(check.mean, check.variance) for check in checks], -1)
        return LeaveOneOut(
            observed=self._observed[-1].copy(),
            mean=self._mixing.mean(mean, -1),
            variance=self._mixing.variance(variance, -1) + self._missed_noise(-1),
            _good_rows=self._good_rows,
        )

    def __str__(self) -> str:
        return digest.describe(
            self,
            f"a field of {self._count} outputs, as {len(self._parts)} components that miss "
            f"{100 * self._found.missed_share(self._observed[-1], -1):.2g}% of its variance",
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return from_arrays, (self._parts, self._names, self._own_arrays())

    @property
    def _tables(self) -> Sequence[np.ndarray]:
        return self._observed

    @cached_property
    def _shares(self) -> np.ndarray:
        levels = [part._state.levels for part in self._parts]
        variances = np.array(
            [sum(level.observed.z.var() for level in of_part) for of_part in levels]
        )
        return (variances + 1e-300) / (variances + 1e-300).sum()

    @property
    def _good_rows(self) -> np.ndarray:
        bad = self._prevailing([part._state.levels[-1].outliers for part in self._parts])
        return np.delete(np.arange(len(self._observed[-1])), bad)

    @property
    def _warnings(self) -> tuple[str, ...]:
        messages = self._prevailing([part._warnings for part in self._parts])
        if (missed := self._found.missed_share(self._observed[-1], -1)) > _MUCH_MISSED:
            messages.append(
                f"The {len(self._parts)} components miss {missed:.0%} of the outputs' variance, "
                "which widens the intervals. Raise n_components, or fit with outputs='separate'."
            )
        return tuple(messages)

    def _missed(self, shape: tuple[int, ...], level: int, rng: np.random.Generator) -> np.ndarray:
        leftovers, share = self._found.leftovers[level], 1 - self._found.noise_shares[level]
        return rng.normal(0, np.sqrt(share / len(leftovers)), (*shape, len(leftovers))) @ leftovers

    def _missed_noise(self, level: int) -> np.ndarray:
        return self._found.leftover_variances[level] * self._found.noise_shares[level]

    def _own_arrays(self) -> dict[str, np.ndarray]:
        arrays = self._found._asdict()
        for k, (z, rows) in enumerate(zip(self._observed, arrays.pop("leftovers"), strict=True)):
            arrays |= {f"level{k}/z": z, f"level{k}/leftovers": rows}
        return arrays

    def _refit_plan(self, rows: CheckedRows) -> batch.Plan:
        state, tables = self._parts[0]._state, self._grown_tables(rows)
        levels = updating.grown_levels(state, self._scores(rows).of_output(0))
        _, settings = updating.described_anew(levels, state.settings)
        found = components_of(levels, tables, settings)
        return plan(levels, state.names, settings, self._names, tables, found)

    def _without_refit(self, rows: CheckedRows) -> Model:
        scores = self._scores(rows)
        parts = [part._without_refit(scores.of_output(j)) for j, part in enumerate(self._parts)]
        return Field(parts, self._names, self._grown_tables(rows), self._found)

    def _grown_tables(self, rows: CheckedRows) -> list[np.ndarray]:
        return [np.vstack([z, rows.z[rows.levels == k]]) for k, z in enumerate(self._observed)]

    def _scores(self, rows: CheckedRows) -> CheckedRows:
        """The rows with their scores on the patterns in the place of their outputs."""
        if obstacle := obstacle_in(rows):
            raise refusal(obstacle)
        return rows._replace(z=self._found.scores(rows.z, rows.levels))


class FieldOutput(Field):
    """One output of a field. It predicts what the field does, in the shapes of one output."""

    def output(self, key: int | str) -> Model:
        self._position(key)
        return self

    @property
    def levels(self) -> tuple[Level, ...]:
        pairs = zip(self._parts[0].levels, self._observed, strict=True)
        return tuple(replace(level, z=np.broadcast_to(z[:, 0], len(z))) for level, z in pairs)

    @property
    def output_name(self) -> str:  # type: ignore[override]
        return self._labels[0]

    @property
    def params(self) -> tuple[Params, ...]:
        return self._stand_alone.params

    @property
    def reports(self) -> tuple[Report, ...]:
        return self._stand_alone.reports

    @property
    def structure(self) -> tuple[Structure, ...]:
        return self._stand_alone.structure

    @property
    def posterior(self) -> Any:
        return OutputPosterior(super().posterior)

    def predict(self, x: ArrayLike, **options: Any) -> Prediction:  # type: ignore[override]
        return super().predict(x, **options).output(0)

    def predict_mean(self, x: ArrayLike, *, level: int = -1) -> np.ndarray:
        return super().predict_mean(x, level=level)[:, 0]

    def sample(self, x: ArrayLike, n: int = 1, **options: Any) -> np.ndarray:  # type: ignore[override]
        return super().sample(x, n, **options)[..., 0]

    def sample_functions(self, n: int = 1, *, level: int = -1, seed: int = 0) -> FunctionSamples:
        functions: Any = super().sample_functions(n, level=level, seed=seed)
        loadings, offsets = functions._loadings[:, 0], functions._offsets[:, 0]
        return replace(functions, _loadings=loadings, _offsets=offsets)

    def leave_one_out(self) -> LeaveOneOut:
        check = super().leave_one_out()
        columns = {name: getattr(check, name)[:, 0] for name in ("observed", "mean", "variance")}
        return replace(check, **columns)

    def update(self, x: ArrayLike, z: ArrayLike, **options: Any) -> Model:  # type: ignore[override]
        return self._stand_alone.update(x, z, **options)

    def __str__(self) -> str:
        return digest.describe(self, f"{self.output_name}, from {len(self._parts)} components")

    def __repr__(self) -> str:
        return f"{repr(self._parts[0])[:-1]}, {self.output_name} of a field>"

    @cached_property
    def _stand_alone(self) -> Model:
        state = self._parts[0]._state
        levels = with_outputs(state.levels, [z[:, 0] for z in self._observed])
        names = replace(state.names, output=self.output_name)
        return fitted(
            fitting(describe_feasible(levels, state.settings), names, state.settings), None
        )


def components_of(
    levels: Sequence[LevelData], tables: Sequence[np.ndarray], settings: Settings
) -> Components:
    observed = [level.observed for level in levels]
    noise = [None if level.noise is None else float(level.noise.mean()) for level in observed]
    return components.find(tables, settings.n_components, noise, settings.seed)


def plan(
    levels: Sequence[LevelData],
    names: Names,
    settings: Settings,
    output_names: tuple[str, ...] | None,
    tables: Sequence[np.ndarray],
    found: Components,
) -> batch.Plan:
    """`levels` have the inputs and options; their outputs are replaced by each pattern's scores."""
    scores = zip(*(found.scores(z, k).T for k, z in enumerate(tables)), strict=True)
    described = [describe_feasible(with_outputs(levels, z), settings) for z in scores]
    jobs = [
        fitting(descriptions, replace(names, output=f"component {k}"), settings)
        for k, descriptions in enumerate(described)
    ]
    assemble = partial(Field, names=output_names, tables=tables, found=found)
    return batch.Plan(jobs, sum(map(len, tables)), assemble)


def from_arrays(
    parts: Sequence[Model], names: tuple[str, ...] | None, arrays: Mapping[str, np.ndarray]
) -> Field:
    """Saved files and pickles both come through here, so it keeps its name and place."""
    levels, m = parts[0]._state.levels, len(arrays["scales"])

    def read(name: str, *shape: int) -> np.ndarray:
        array = finite(name, arrays[name])
        if array.shape != shape or not array.size:
            raise ValueError(f"{name} has shape {array.shape}")
        return array

    leftovers = [f"level{k}/leftovers" for k in range(len(levels))]
    found = Components(
        read("loadings", len(parts), m),
        read("scales", m),
        read("offsets", len(levels), m),
        tuple(read(name, len(arrays[name]), m) for name in leftovers),
        read("noise_shares", len(levels)).clip(0, 1),
    )
    tables = [read(f"level{k}/z", len(level.observed), m) for k, level in enumerate(levels)]
    return (Field if m > 1 else FieldOutput)(parts, names, tables, found)


def obstacle_in(rows: CheckedRows) -> str | None:
    """What these rows have that only an output of its own can take, as words for `refusal`."""
    if len(rows.noises) > 1:
        return "need one noise variance for all outputs; pass one, or one per row"
    return "take no gradients; drop those" if any(rows.gradients) else None


def refusal(obstacle: str) -> ValueError:
    return ValueError(f"The components of a field {obstacle}, or fit with outputs='separate'.")
