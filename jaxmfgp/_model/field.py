"""A field of outputs, as a few patterns whose scores each have a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmfgp._data.checks import finite
from jaxmfgp._data.dataset import CheckedRows, with_outputs
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.options import Settings
from jaxmfgp._data.screening import failure_codes, looks_like_a_code
from jaxmfgp._fitting.describing import describe_feasible
from jaxmfgp._model import batch, summary, updating
from jaxmfgp._model.checking.leave_one_out import LeaveOneOut, leave_one_out
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.posterior import Mixing
from jaxmfgp._model.sampling import FunctionSamples
from jaxmfgp._model.state import MOST_PARTS, State

_ROWS = 300  # of each level, for finding the patterns
_FOLDS = 10

_MUCH_MISSED = 0.05


class Components(NamedTuple):
    """A level's row is its offset, plus its scores times the loadings, plus a leftover."""

    loadings: np.ndarray  # (k, m); orthonormal once divided by `scales`
    scales: np.ndarray  # (m,)
    offsets: np.ndarray  # (levels, m)
    leftovers: tuple[np.ndarray, ...]  # each level's (rows, m), of rows that were held out
    noise_shares: np.ndarray  # (levels,), of the leftovers' variance

    def scores(self, z: np.ndarray, level: int | np.ndarray) -> np.ndarray:
        return (z - self.offsets[level]) / self.scales @ (self.loadings / self.scales).T

    def of(self, output: int) -> "Components":
        loadings, scales, offsets, *leftovers = (
            a[..., [output]] for a in (*self[:3], *self.leftovers)
        )
        return Components(loadings, scales, offsets, tuple(leftovers), self.noise_shares)

    @property
    def leftover_variances(self) -> np.ndarray:
        return np.array([np.mean(rows**2, axis=0) for rows in self.leftovers])

    @property
    def mixing(self) -> Mixing:
        missed = self.leftover_variances * (1 - self.noise_shares[:, None])
        return Mixing(self.loadings, self.offsets, missed)

    def missed_share(self, z: np.ndarray, level: int) -> float:
        """Of the variance of a level's outputs, on their scales."""
        total = np.sum(z.var(0) / self.scales**2)
        return float(np.sum(self.mixing.missed[level] / self.scales**2) / (total or 1.0))


def find_components(
    tables: Sequence[np.ndarray], count: int | None, known_noise: Sequence[float | None], seed: int
) -> Components:
    """Principal components of the levels' centred outputs, with each level weighted equally.

    Each output is divided by its standard deviation first, if the components then reconstruct
    held-out rows better. That is ruled out by a known noise: it is one variance for all outputs,
    and the scores inherit it only if the outputs keep a common scale.
    """
    rng = np.random.default_rng(seed)
    samples = [z[np.sort(rng.permutation(len(z))[:_ROWS])] for z in tables]
    spreads = np.sqrt(np.mean([z.var(0) for z in samples], axis=0))
    varies = spreads > 1e-12 * np.abs(samples[-1]).max(0)
    choices = [np.ones(len(spreads))]
    if not any(known_noise) and varies.any():
        choices.append(np.where(varies, spreads, spreads[varies].min()))
    reductions = [(scales, *_reduced(samples, scales, count)) for scales in choices]

    def harm(reduction: tuple[np.ndarray, np.ndarray, list[np.ndarray]]) -> float:
        squares = np.mean(reduction[2][-1] ** 2, axis=0)[varies]
        return float(squares.sum() * np.sum(squares / spreads[varies] ** 2))

    scales, loadings, leftovers = min(reductions, key=harm)
    shares = [
        _noise_share(rows, scales, noise) * (1 - 1 / len(z))  # the offset keeps some of the noise
        for rows, z, noise in zip(leftovers, tables, known_noise, strict=True)
    ]
    offsets = np.array([z.mean(0) for z in tables])
    return Components(loadings, scales, offsets, tuple(leftovers), np.array(shares))


def _reduced(
    tables: Sequence[np.ndarray], scales: np.ndarray, count: int | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The loadings, and each level's leftovers. The work is done in the span of the rows."""
    centred = [(z - z.mean(0)) / scales for z in tables]
    span, triangle = np.linalg.qr(np.vstack(centred).T)
    levels = np.split(triangle.T, np.cumsum([len(z) for z in tables])[:-1])
    axes = _principal_axes(levels, count or MOST_PARTS)
    leftovers = [np.empty_like(rows) for rows in levels]
    for fold in range(_FOLDS):
        # A few rows span their own directions exactly, so only held-out ones show what is missed.
        out = [np.arange(len(rows)) % _FOLDS == fold for rows in levels]
        kept = [rows[~is_out] for rows, is_out in zip(levels, out, strict=True)]
        others = _principal_axes(kept, len(axes))
        for rows, is_out, rest, leftover in zip(levels, out, kept, leftovers, strict=True):
            held = rows[is_out] - rest.mean(0)
            leftover[is_out] = held - held @ others.T @ others
    loadings = _varimax(axes @ span.T) * scales
    return loadings, [_typical(table) @ span.T * scales for table in leftovers]


def _principal_axes(levels: Sequence[np.ndarray], most: int) -> np.ndarray:
    rows = np.vstack([(table - table.mean(0)) / np.sqrt(len(table)) for table in levels])
    energies, axes = np.linalg.eigh(rows.T @ rows)
    count = np.clip(np.count_nonzero(energies > 1e-12 * energies[-1]), 1, most)
    return axes.T[::-1][:count]


def _varimax(axes: np.ndarray) -> np.ndarray:
    """Kaiser's rotation. Local patterns have simpler scores than principal ones do."""
    rotation, reached = np.eye(len(axes)), 0.0
    for _ in range(50):
        turned = rotation @ axes
        squares = turned**2
        left, sizes, right = np.linalg.svd(turned * (squares - squares.mean(1)[:, None]) @ axes.T)
        if sizes.sum() <= reached * (1 + 1e-4):
            break
        rotation, reached = left @ right, sizes.sum()
    turned = rotation @ axes
    return turned * np.where(turned.sum(1) < 0, -1, 1)[:, None]


def _typical(leftovers: np.ndarray) -> np.ndarray:
    """The leftovers without outlying rows, which would widen every interval."""
    sizes = np.linalg.norm(leftovers, axis=1)
    return leftovers[sizes <= 10 * np.median(sizes)]


def _noise_share(leftovers: np.ndarray, scales: np.ndarray, known: float | None) -> float:
    """The share of the leftovers that is noise, rather than patterns that were missed.

    Noise favours no direction, and is uncorrelated between neighbouring outputs.
    """
    if not (variance := np.mean(leftovers**2)):
        return 0.0
    if known is not None:
        return min(known / variance, 1.0)
    rows = leftovers / scales
    energies = np.linalg.eigvalsh(rows @ rows.T)[::-1][: rows.shape[1]]
    carried = np.sum(rows[:, 1:] * rows[:, :-1]) / np.sum(rows**2)
    return float(np.clip(min(np.median(energies) / energies.mean(), 1 - carried), 0, 1))


@dataclass(frozen=True, eq=False)
class Field(Parts):
    """Its parts model the scores of the `components`. `tables` holds each level's outputs."""

    tables: Sequence[np.ndarray]
    components: Components

    @cached_property
    def mixing(self) -> Mixing:
        return self.components.mixing

    @cached_property
    def shares(self) -> np.ndarray:
        variances = np.array([sum(lv.observed.z.var() for lv in s.levels) for s in self.states])
        return (variances + 1e-300) / (variances + 1e-300).sum()

    @cached_property
    def stand_alone(self) -> State:
        """One output of a field has no parameters of its own, so it is fitted on first use."""
        levels = with_outputs(self.levels, [z[:, 0] for z in self.tables])
        settings = self.states[0].settings
        fit = batch.Fit(describe_feasible(levels, settings), self.labels[0], settings)
        (state,) = batch.fitted(batch.ModelFits([fit], tuple), None)
        batch.warn_about(state.warnings)
        return state

    @property
    def good_rows(self) -> np.ndarray:
        bad = self.prevailing(state.top.data.outliers for state in self.states)
        return np.delete(np.arange(len(self.tables[-1])), bad)

    @property
    def warnings(self) -> Sequence[str]:
        messages = self.prevailing(state.warnings for state in self.states)
        if (missed := self.components.missed_share(self.tables[-1], -1)) > _MUCH_MISSED:
            messages.append(
                f"The {len(self.states)} components miss {missed:.0%} of the outputs' variance, "
                "which widens the intervals. Raise n_components, or fit with outputs='separate'."
            )
        return messages

    def table(self, level: int) -> np.ndarray:
        return self.tables[level]

    def output(self, j: int) -> "Field":
        tables = [z[:, [j]] for z in self.tables]
        return Field(self.states, (self.labels[j],), tables, self.components.of(j))

    def missed_noise(self, level: int) -> np.ndarray:
        return self.components.leftover_variances[level] * self.components.noise_shares[level]

    def sample(self, x: np.ndarray, n: int, level: int, noisy: bool, seed: int) -> np.ndarray:
        """What the patterns miss is drawn as a combination of rows' leftovers, to stay coherent."""
        draws, rng = super().sample(x, n, level, noisy, seed), np.random.default_rng([seed, 1])
        distinct, copies = np.unique(x, axis=0, return_inverse=True)
        draws += self.shaped(self._missed((n, len(distinct)), level, rng))[:, copies.ravel()]
        return rng.normal(draws, np.sqrt(self.missed_noise(level))) if noisy else draws

    def sample_functions(self, n: int, level: int, seed: int) -> FunctionSamples:
        """What the patterns miss is one combination of leftovers at all inputs, to stay smooth."""
        functions, rng = super().sample_functions(n, level, seed), np.random.default_rng([seed, 1])
        offsets = self.shaped(self.components.offsets[level] + self._missed((n,), level, rng))
        return replace(functions, _loadings=self.shaped(self.components.loadings), _offsets=offsets)

    def leave_one_out(self, *, keep_cheap_rows: bool) -> LeaveOneOut:
        """Each row's scores are predicted without it, but the patterns come from all rows."""
        checks = [
            leave_one_out(state.top, keep_cheap_rows=keep_cheap_rows) for state in self.states
        ]
        mean, variance = np.stack([(check.mean, check.variance) for check in checks], -1)
        return LeaveOneOut(
            observed=self.shaped(self.tables[-1].copy()),
            mean=self.shaped(self.mixing.mean(mean, -1)),
            variance=self.shaped(self.mixing.variance(variance, -1) + self.missed_noise(-1)),
            _good_rows=self.good_rows,
        )

    def refitting(self, rows: CheckedRows) -> batch.ModelFits:
        state, tables = self.states[0], self._grown_tables(rows)
        levels = updating.grown_levels(state, self._scores(rows).of_output(0))
        _, settings = updating.described_anew(levels, state.settings)
        found = components_of(levels, tables, settings)
        return fits_for(levels, settings, self.output_names, tables, found)

    def without_refit(self, rows: CheckedRows) -> "Field":
        scores, tables = self._scores(rows), self._grown_tables(rows)
        _refuse_codes(self.levels, tables, self.states[0].settings)
        return replace(self, states=super().without_refit(scores).states, tables=tables)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = self.components._asdict()
        for k, (z, rows) in enumerate(zip(self.tables, arrays.pop("leftovers"), strict=True)):
            arrays |= {f"level{k}/z": z, f"level{k}/leftovers": rows}
        return arrays

    def __str__(self) -> str:
        if self.count == 1:
            return summary.digest(self, f"{self.labels[0]}, from {len(self.states)} components")
        return summary.digest(
            self,
            f"a field of {self.count} outputs, as {len(self.states)} components that miss "
            f"{100 * self.components.missed_share(self.tables[-1], -1):.2g}% of its variance",
        )

    def _missed(self, shape: tuple[int, ...], level: int, rng: np.random.Generator) -> np.ndarray:
        leftovers, share = self.components.leftovers[level], 1 - self.components.noise_shares[level]
        return rng.normal(0, np.sqrt(share / len(leftovers)), (*shape, len(leftovers))) @ leftovers

    def _grown_tables(self, rows: CheckedRows) -> list[np.ndarray]:
        return [np.vstack([z, rows.z[rows.levels == k]]) for k, z in enumerate(self.tables)]

    def _scores(self, rows: CheckedRows) -> CheckedRows:
        """The rows with their scores on the patterns in the place of their outputs."""
        if obstacle := obstacle_in(rows):
            raise refusal(obstacle)
        return rows._replace(z=self.components.scores(rows.z, rows.levels))


def components_of(
    levels: Sequence[LevelData], tables: Sequence[np.ndarray], settings: Settings
) -> Components:
    observed = [level.observed for level in levels]
    _refuse_codes(observed, tables, settings)
    noise = [None if level.noise is None else float(level.noise.mean()) for level in observed]
    return find_components(tables, settings.n_components, noise, settings.seed)


def _refuse_codes(
    levels: Sequence[LevelData], tables: Sequence[np.ndarray], settings: Settings
) -> None:
    """A code for failure would become a pattern of its own, and distort the others."""
    for level, z in zip(levels, tables, strict=True):
        if not settings.finds_bad_rows(level.options):
            continue
        for j in np.flatnonzero(looks_like_a_code(z).any(0)):
            if len(rows := failure_codes(z[:, j])):
                raise refusal(
                    f"cannot set aside a code for failure, such as {z[rows[0], j]:g} in row "
                    f"{rows[0]}, column {j} of level {level.index}; drop such rows"
                )


def fits_for(
    levels: Sequence[LevelData],
    settings: Settings,
    output_names: tuple[str, ...] | None,
    tables: Sequence[np.ndarray],
    found: Components,
) -> batch.ModelFits:
    """`levels` have the inputs and options; their outputs are replaced by each pattern's scores."""
    scores = zip(*(found.scores(z, k).T for k, z in enumerate(tables)), strict=True)
    described = [describe_feasible(with_outputs(levels, z), settings) for z in scores]
    fits = [
        batch.Fit(descriptions, f"component {k}", settings)
        for k, descriptions in enumerate(described)
    ]
    assemble = partial(Field, output_names=output_names, tables=tables, components=found)
    return batch.ModelFits(fits, assemble)


def from_arrays(
    states: tuple[State, ...], names: tuple[str, ...] | None, arrays: Mapping[str, np.ndarray]
) -> Field:
    """The field that gave these `arrays`, once they are checked."""
    levels, m = states[0].levels, len(arrays["scales"])

    def read(name: str, *shape: int) -> np.ndarray:
        array = finite(name, arrays[name])
        if array.shape != shape or not array.size:
            raise ValueError(f"{name} has shape {array.shape}")
        return array

    leftovers = [f"level{k}/leftovers" for k in range(len(levels))]
    found = Components(
        read("loadings", len(states), m),
        read("scales", m),
        read("offsets", len(levels), m),
        tuple(read(name, len(arrays[name]), m) for name in leftovers),
        read("noise_shares", len(levels)).clip(0, 1),
    )
    tables = [read(f"level{k}/z", len(level.observed), m) for k, level in enumerate(levels)]
    return Field(states, names, tables, found)


def obstacle_in(rows: CheckedRows) -> str | None:
    """What these rows have that only an output of its own can take, as words for `refusal`."""
    if np.isnan(rows.z).any():
        return "need every output in every row; drop the rows that lack some"
    if len(rows.noises) > 1:
        return "need one noise variance for all outputs; pass one, or one per row"
    return "take no gradients; drop those" if any(rows.gradients) else None


def refusal(obstacle: str) -> ValueError:
    return ValueError(f"The components of a field {obstacle}, or fit with outputs='separate'.")
