"""The fitted model, as users see it, and `load`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.columns import Outputs, inputs_as_given, outputs_as_given
from jaxmfgp._data.dataset import checked_new_rows
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import as_level
from jaxmfgp._data.options import LevelOptions, Settings
from jaxmfgp._data.scalars import integer, switch
from jaxmfgp._estimation.search import Report
from jaxmfgp._math.types import Basis, Kernel, Params
from jaxmfgp._model import batch, field, given
from jaxmfgp._model.checking import comparison
from jaxmfgp._model.checking.comparison import Comparison
from jaxmfgp._model.checking.leave_one_out import LeaveOneOut
from jaxmfgp._model.parts import Parts
from jaxmfgp._model.posterior import Posterior
from jaxmfgp._model.prediction import Prediction
from jaxmfgp._model.sampling import FunctionSamples
from jaxmfgp._model.saving import archive, layout
from jaxmfgp._model.saving.archive import Arrays
from jaxmfgp._model.state import State
from jaxmfgp._model.summary import Structure, structures
from jaxmfgp._runtime.machine import check_not_forked


class Model:
    """A fitted multi-fidelity Gaussian process, from `fit` or `load`. It never changes.

    `print` it for a summary. Levels are numbered from 0, the cheapest, and -1 is the top. Inputs
    and results are in the units of the data. "The function" is the noise-free quantity, as opposed
    to a noisy observation of it.

    With m outputs, results have a last axis of m. Such a model consists of one-output models, its
    `parts`, and only they have `params`, `reports` and `structure`.

    >>> import jaxmfgp as mf
    >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
    >>> [len(level.z) for level in model.levels]
    [80, 10]
    >>> print(model)
    Gaussian process for z: recursive estimator, auto preset, averaged intervals
    ...
    """

    def __init__(self, _parts: Parts) -> None:
        self._parts = _parts

    @classmethod
    def from_params(
        cls,
        levels: Sequence[Any],
        params: Sequence[Params],
        *,
        kernel: str | Kernel | None = LevelOptions.kernel,
        trend: str | Basis = LevelOptions.trend,
        scaling: str | Basis = LevelOptions.scaling,
        ordered: bool = Settings.ordered,
    ) -> "Model":
        """The exact plug-in model at given parameters, without a fit.

        Args:
            levels: the data, as `fit` takes it.
            params: one `Params` for each level. Those of a fitted model bring along all that its
                fit chose, such as a transform or a warp.
            kernel: as in `fit`; by default that of the `Params`, or else "gaussian".
            trend: as in `fit`. `trend_coefs` must have a weight for each of its columns.
            scaling: as in `fit`, and likewise for `scaling_coefs`.
            ordered: as in `fit`.

        Returns:
            A model whose intervals take these parameters as exact.

        Raises:
            ValueError: a shape is wrong, or a level has an option for which its `Params` hold no
                values.
        """
        state = given.at_params(
            levels, params, kernel=kernel, trend=trend, scaling=scaling, ordered=ordered
        )
        state.chain()  # so that parameters which give no covariance are refused here
        return cls(Parts.of(state))

    @property
    def levels(self) -> tuple[Level, ...]:
        """Each level's data, read-only, and options; `fit` takes them as they are.

        The inputs are a DataFrame if they have names, and categories or a level that lacks some.
        """
        parts, levels = self._parts, []
        for k, fitted in enumerate(zip(*(state.fitted for state in parts.states), strict=True)):
            first, *_ = of_parts = [as_level(each.data) for each in fitted]
            x = parts.x_of(k)
            x = inputs_as_given(np.broadcast_to(x, x.shape), parts.inputs, k)
            changes: dict[str, Any] = {"x": x}
            z = parts.shaped(parts.table(k))
            changes["z"] = outputs_as_given(z, parts.output_names if z.ndim == 2 else None)
            if parts.count > 1:  # then these are by output
                for name in ("gradients", "gradient_noise"):
                    changes[name] = parts.by_label([getattr(own, name) for own in of_parts], k, 2)
            noises: list[Any] = [own.noise for own in of_parts]
            if parts.has_output or not all(np.array_equal(own, noises[0]) for own in noises):
                changes["noise"] = parts.by_label(noises, k, 1)
            levels.append(replace(first, **changes))
        return tuple(levels)

    @property
    def categories(self) -> dict[str, tuple[Any, ...]]:
        """Each categorical input's labels. `posterior` takes their positions here as codes."""
        inputs = self._parts.inputs
        return {inputs[i].name: labels for i, labels in inputs.categories.items()}

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The inputs' names, if the data had any."""
        return self._parts.inputs.given_names

    @property
    def output_name(self) -> str | None:
        """The output's name, if the data had one."""
        return self.output_names[0] if self.output_names and self._parts.count == 1 else None

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The names of all the outputs, if the data had any."""
        return self._parts.output_names

    @property
    def parts(self) -> tuple["Model", ...]:
        """The one-output models that it consists of: itself, its outputs or their components."""
        return (self,) if self._parts.is_single else self._models_of_parts

    def output(self, key: int | str) -> "Model":
        """The model of one output, by name or position. It predicts what this one does for it.

        An output of a field has no parameters of its own. For its `params`, `reports`, `structure`
        and `update`, and for `suggest`, a model of that output alone is fitted on first use.

        Args:
            key: the output's name, or its position from 0.

        Returns:
            A model of one output, whose results have no axis for the outputs.

        Raises:
            ValueError: the model has no such output.
        """
        (j,) = chosen_columns("output", [key], self._parts.labels)
        if self._parts.are_outputs:
            return self.parts[j]
        return self if self._parts.count == 1 else Model(self._parts.output(j))

    @property
    def params(self) -> tuple[Params, ...]:
        """Each level's point estimate, as `Params`. Under a transform they are on its scale."""
        return tuple(map(given.public_params, self._state.fitted))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all levels' data at the point estimate.

        It is approximate if a level has inducing points or nearest neighbours.
        """
        return sum(state.log_likelihood() for state in self._parts.states)

    @property
    def reports(self) -> tuple[Report, ...]:
        """Each optimisation's starts, EM history and bounds; none if nothing was optimised."""
        return self._state.reports

    @property
    def converged(self) -> bool:
        """Whether the optimisations behind the point estimate met their stopping rules."""
        return all(state.converged for state in self._parts.states)

    @property
    def structure(self) -> tuple[Structure, ...]:
        """What each level's model has beyond the plain one; `print` one for it in words."""
        return structures(self._state)

    @property
    def posterior(self) -> Posterior:
        """The posterior as a pytree, for your own `jit`, `grad` and `vmap`."""
        check_not_forked()
        parts = self._parts
        chains = tuple(state.chain() for state in parts.states)
        return Posterior(chains, None if parts.is_single else parts.mixing)

    def predict(
        self, x: ArrayLike, *, level: int = -1, covariance: bool = False, gradients: bool = False
    ) -> Prediction:
        """Predict a level at new inputs, from its own data and that of the levels below it.

        Args:
            x: (n, d), (n,) if there is one input, or a DataFrame with the inputs' names.
            level: from 0, the cheapest; -1 is the top.
            covariance: whether to add the function's covariance (n, n) between the points.
            gradients: whether to add the derivatives (n, d) of the mean and the variance by each
                input.

        Returns:
            A `Prediction`, with `mean`, `sd`, `interval()` and `quantile()`.

        Raises:
            ValueError: `x` has the wrong shape, lacks a column, or has a NaN or an unknown
                category.

        >>> import jaxmfgp as mf
        >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
        >>> p = model.predict([0.25, 0.75])
        >>> lower, upper = p.interval(0.95)  # for the function; noisy=True gives a new run's
        >>> bool(((lower < p.mean) & (p.mean < upper)).all())
        True
        """
        return self._parts.predict(self._parts.points(x, level), level, covariance, gradients)

    def predict_mean(self, x: ArrayLike, *, level: int = -1) -> np.ndarray:
        """The mean that `predict` gives, in about half the time, since it skips the variance.

        Args:
            x: (n, d), (n,) if there is one input, or a DataFrame with the inputs' names.
            level: from 0, the cheapest; -1 is the top.

        Returns:
            (n,), or (n, m) for m outputs.

        Raises:
            ValueError: as `predict` does.
        """
        return self._parts.mean(self._parts.points(x, level), level)

    def sample(
        self, x: ArrayLike, n: int = 1, *, level: int = -1, noisy: bool = False, seed: int = 0
    ) -> np.ndarray:
        """Draw joint samples at given points. Time grows with the cube of their number.

        Args:
            x: (rows, d), as `predict` takes it.
            n: how many samples.
            level: from 0, the cheapest; -1 is the top.
            noisy: whether to sample new observations, rather than the function.
            seed: fixes the samples.

        Returns:
            (n, rows), or (n, rows, m) for m outputs.

        Raises:
            ValueError: as `predict` does, or the points' covariance would not fit in memory.

        >>> import jaxmfgp as mf
        >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
        >>> model.sample([0.2, 0.4, 0.6], 100).shape
        (100, 3)
        """
        count, seed = integer("n", n), integer("seed", seed, 0)
        return self._parts.sample(self._parts.points(x, level), count, level, noisy, seed)

    def sample_functions(self, n: int = 1, *, level: int = -1, seed: int = 0) -> FunctionSamples:
        """Draw whole functions from the posterior, to evaluate anywhere or to differentiate.

        Args:
            n: how many functions.
            level: from 0, the cheapest; -1 is the top.
            seed: fixes the functions.

        Returns:
            A `FunctionSamples`. Call it on points (rows, d) for their values (n, rows).

        Raises:
            ValueError: there is no such level, or `n` is below 1.

        >>> import jaxmfgp as mf
        >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
        >>> functions = model.sample_functions(3)
        >>> functions([0.2, 0.4]).shape
        (3, 2)
        """
        return self._parts.sample_functions(integer("n", n), level, integer("seed", seed, 0))

    def leave_one_out(self, *, keep_cheap_rows: bool = False) -> LeaveOneOut:
        """Estimate the error at a new point: predict each top-level row from the other data.

        Any cheap rows at the same input are left out too, since a new point has none. The
        parameters stay, so this takes no further fit.

        Args:
            keep_cheap_rows: whether those stay in. That suits a model that will only be asked
                about inputs that have had a cheap run, as in a screened list of candidates.

        Returns:
            A `LeaveOneOut`, with each row's prediction, and scores of them all.

        Raises:
            ValueError: one row alone determines a coefficient of the trend, and so cannot be left
                out.

        >>> import jaxmfgp as mf
        >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
        >>> model.leave_one_out().q2 > 0.9
        True
        """
        return self._parts.leave_one_out(keep_cheap_rows=keep_cheap_rows)

    def compare_with_high_only(self, *, keep_cheap_rows: bool = False) -> Comparison:
        """Does the cheap data help? Cross-validate against a GP on the top level alone.

        Args:
            keep_cheap_rows: as in `leave_one_out`.

        Returns:
            A `Comparison`. Its `verdict` is "helps", "hurts" or "unclear".

        Raises:
            ValueError: the model has only one level.
        """
        parts = self._parts
        if not len(parts.good_rows[1:]):
            raise ValueError("Too few top-level rows have all outputs; ask model.output(name).")
        predict = partial(comparison.cross_validated, keep_cheap_rows=keep_cheap_rows)
        by_part = zip(*map(predict, parts.states), strict=True)
        tables = parts.table(-1), *(parts.mixing.mean(parts.by_row(m, -1), -1) for m in by_part)
        return comparison.judged(*(parts.shaped(table[parts.good_rows]) for table in tables))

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
        allow_missing: bool = False,
    ) -> "Model":
        """Add rows, and return the new model. This one stays as it is.

        Args:
            x: the new inputs (n, d). One point may be (d,), as `suggest` gives it.
            z: their outputs, (n,) or (n, m).
            level: the level of all the new rows, or one for each row.
            noise: their known noise variances; needed where a level has one per row.
            gradients: their derivatives by each input, as `Level` takes them.
            gradient_noise: the known variances of those; needed where a level has one for each.
            refit: whether to estimate the parameters again. Whatever the fit chose is chosen
                afresh, since more rows may call for other choices. Keeping the parameters, with any
                output transform, is quicker. Either way the rows are checked as `fit` checks them,
                and a lowest level that has outgrown the exact solver is approximated.
            allow_missing: whether NaN in `z` marks an output that a row lacks, as in `fit`.

        Returns:
            The model of the old and the new rows together.

        Raises:
            ValueError: the new rows are unusable, or lack a noise that their level needs.

        >>> import jaxmfgp as mf
        >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
        >>> model.update([0.3], 1.27, level=1)
        <jaxmfgp.Model: recursive, 80/11 rows>
        """
        new = Level(x, z, noise=noise, gradients=gradients, gradient_noise=gradient_noise)
        old = self._parts if self._parts.count > 1 else Parts.of(self._state)
        columns = Outputs(old.count, old.output_names, bool(switch("allow_missing", allow_missing)))
        rows = checked_new_rows(new, level, of=old.levels, columns=columns)
        parts = batch.fitted(old.refitting(rows), None) if refit else old.without_refit(rows)
        known = () if refit else old.warnings
        batch.warn_about(text for text in parts.warnings if text not in known)
        return Model(parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, to one file that `load` reads.

        Args:
            path: the file, usually named `.npz`. If writing fails, an older file there stays whole.

        Raises:
            OSError: the file cannot be written.
        """
        parts, saved = self._parts, [*map(layout.to_arrays, self._parts.states)]
        if parts.is_single:
            archive.write(saved[0], path)
        else:
            archive.write(archive.joined(saved, parts.output_names, parts.arrays()), path)

    def __str__(self) -> str:
        return str(self._parts)

    def __repr__(self) -> str:
        parts = self._parts
        rows = "/".join(str(len(parts.present(level.index))) for level in parts.levels)
        outputs = f"{parts.count} outputs" if parts.count > 1 else f"{parts.labels[0]} of a field"
        method, ending = parts.states[0].settings.method, "" if parts.is_single else f", {outputs}"
        return f"<jaxmfgp.Model: {method}, {rows} rows{ending}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if self._parts.is_single:
            return _unpickle, layout.pickled(self._state)
        return _of_parts, (self.parts, self.output_names, self._parts.arrays())

    @property
    def _state(self) -> State:
        if self._parts.count > 1:
            raise AttributeError(
                "A model of several outputs has no params, reports or structure of its own; take "
                "them from model.output(name), or from each of model.parts."
            )
        return self._parts.stand_alone

    @cached_property
    def _models_of_parts(self) -> tuple["Model", ...]:
        return tuple(Model(Parts.of(state)) for state in self._parts.states)


def parts_of(model: Model) -> Parts:
    """For decisions, plots and commands, which need more than a model's public face."""
    return model._parts


def load(
    path: str | os.PathLike[str],
    *,
    kernel: Kernel | Sequence[Kernel | None] | None = None,
    trend: Basis | Sequence[Basis | None] | None = None,
    scaling: Basis | Sequence[Basis | None] | None = None,
) -> Model:
    """Read a model that `Model.save` wrote, in this release or in any earlier one.

    A file holds no code, so pass again each function of your own that the model used: one for all
    the levels that need it, or a list with one entry per level.

    Args:
        path: the `.npz` file.
        kernel: your own kernel, if the model had one.
        trend: your own basis of the trend, if it had one.
        scaling: your own basis of rho, if it had one.

    Returns:
        The model, which predicts as it did before it was saved.

    Raises:
        ValueError: the file is damaged, foreign or newer, or a function is missing or different.
        OSError: the file cannot be opened.

    >>> import jaxmfgp as mf
    >>> model = mf.fit(mf.problems.sine.sample((80, 10), seed=1))
    >>> model.save("sine.npz")
    >>> mf.load("sine.npz")
    <jaxmfgp.Model: recursive, 80/10 rows>
    """
    functions = {"kernel": kernel, "trend": trend, "scaling": scaling}
    with archive.reading(path) as arrays:
        saved, names, shared = archive.split(arrays)
        parts = [Model(Parts.of(layout.from_arrays(each, functions))) for each in saved]
        if saved[0] is arrays:
            return parts[0]
        model = _of_parts(parts, names, shared)
        whole = model._parts
        shapes = [[each.observed.x.shape for each in state.levels] for state in whole.states]
        counts = zip(*(whole.present(k).sum(0) for k in range(len(whole.levels))), strict=True)
        expected = [[(n, len(whole.levels[0].span)) for n in own] for own in counts]
        if shapes != expected or len(whole.labels) != whole.count:
            raise ValueError("its parts do not belong together")
        return model


def _of_parts(
    parts: Sequence[Model], names: tuple[str, ...] | None, shared: Arrays | None = None
) -> Model:
    """Pickles of several outputs name this function."""
    states, shared = tuple(part._state for part in parts), shared or {}
    read = field.from_arrays if "loadings" in shared else Parts.from_arrays
    return Model(read(states, names, shared))


def _unpickle(arrays: Arrays, functions: Mapping[str, Any]) -> Model:
    """Pickles of one output name this function."""
    state = layout.unpickled(arrays, functions)
    return Model(Parts.of(state) if isinstance(state, State) else state)
