"""The fitted model."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.columns import Outputs, default_names, encoded, inputs_as_given
from jaxmfgp._data.concerns import Occasion
from jaxmfgp._data.dataset import CheckedRows, checked_new_rows
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import as_level
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import LevelOptions, Settings
from jaxmfgp._data.scalars import integer, level_index
from jaxmfgp._errors import FitWarning
from jaxmfgp._estimation.search import Report
from jaxmfgp._fitting import loop
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import LevelEstimate
from jaxmfgp._math.types import Basis, Kernel, Params
from jaxmfgp._model import given, summary, updating
from jaxmfgp._model.checking import comparison
from jaxmfgp._model.checking.comparison import Comparison
from jaxmfgp._model.checking.diagnostics import by_refitting, warnings_about
from jaxmfgp._model.checking.leave_one_out import LeaveOneOut, leave_one_out
from jaxmfgp._model.predicting import drawing, prediction, sampling
from jaxmfgp._model.predicting.function_samples import FunctionSamples, Layout
from jaxmfgp._model.predicting.prediction import Prediction
from jaxmfgp._model.saving import archive, layout
from jaxmfgp._model.state import State
from jaxmfgp._model.structure import Structure, structures
from jaxmfgp._posterior import predictive
from jaxmfgp._posterior.chain import Chain
from jaxmfgp._posterior.chunks import in_chunks
from jaxmfgp._posterior.posterior import Posterior
from jaxmfgp._runtime import scheduler
from jaxmfgp._runtime.machine import check_memory, check_not_forked, is_forked
from jaxmfgp._runtime.progress import counting_evaluations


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
    Gaussian process for z: recursive estimator, averaged intervals
    ...
    """

    def __init__(self, _state: State, _chain: Chain | None = None) -> None:
        self._state = _state
        if _chain is not None:
            self._chain = _chain

    @classmethod
    def from_params(
        cls,
        levels: Sequence[Any],
        params: Sequence[Params],
        *,
        kernel: str | Kernel = LevelOptions.kernel,
        trend: str | Basis = LevelOptions.trend,
        scaling: str | Basis = LevelOptions.scaling,
        ordered: bool = Settings.ordered,
    ) -> "Model":
        """The exact plug-in model at given parameters, without a fit.

        Args:
            levels: the data, as `fit` takes it.
            params: one `Params` for each level.
            kernel: as in `fit`.
            trend: as in `fit`. `trend_coefs` must have a weight for each of its columns.
            scaling: as in `fit`, and likewise for `scaling_coefs`.
            ordered: as in `fit`.

        Returns:
            A model whose intervals take these parameters as exact.

        Raises:
            ValueError: a shape is wrong, or the parameters come from a fit that found something,
                such as a warp or an output transform, that these levels and `Params` do not
                express.
        """
        state = given.at_params(
            levels, params, kernel=kernel, trend=trend, scaling=scaling, ordered=ordered
        )
        return cls(state, state.chain())

    @property
    def levels(self) -> tuple[Level, ...]:
        """Each level's data, read-only, and options; `fit` takes them as they are.

        The inputs are a DataFrame if they have names, and categories or a level that lacks some.
        """
        names = self._state.names
        return tuple(
            replace(level, x=inputs_as_given(np.asarray(level.x), names, k))
            for k, level in enumerate(self._coded_levels)
        )

    @property
    def categories(self) -> dict[str, tuple[Any, ...]]:
        """Each categorical input's labels. `posterior` takes their positions here as codes."""
        names = self.parts[0]._state.names
        return {names.of_input(i): labels for i, labels in names.categories.items()}

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The inputs' names, if the data had any."""
        return self.parts[0]._state.names.inputs

    @property
    def output_name(self) -> str | None:
        """The output's name, if the data had one."""
        return self._state.names.output

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The names of all the outputs, if the data had any."""
        return None if self.output_name is None else (self.output_name,)

    @property
    def parts(self) -> tuple["Model", ...]:
        """The one-output models that it consists of: itself, its outputs or their components."""
        return (self,)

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
        chosen_columns("output", [key], self._labels)
        return self

    @property
    def params(self) -> tuple[Params, ...]:
        """Each level's point estimate, as `Params`. Under a transform they are on its scale."""
        return tuple(given.public_params(self._state, k) for k in range(len(self._state.levels)))

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of all levels' data at the point estimate.

        It is approximate if a level has inducing points or nearest neighbours.
        """
        return self._state.log_likelihood()

    @property
    def reports(self) -> tuple[Report, ...]:
        """Each optimisation's starts, EM history and bounds; none if nothing was optimised."""
        return self._state.reports

    @property
    def converged(self) -> bool:
        """Whether the optimisations behind the point estimate met their stopping rules."""
        return all(report.converged for report in self._state.final_reports)

    @property
    def structure(self) -> tuple[Structure, ...]:
        """What each level's model has beyond the plain one; `print` one for it in words."""
        return structures(self._state, lambda: self._chain[-1])

    @property
    def posterior(self) -> Posterior:
        """The posterior as a pytree, for your own `jit`, `grad` and `vmap`."""
        check_not_forked()
        return Posterior(self._chain)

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
        return self._predicted(self._points(x, level), level, covariance, gradients)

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
        return in_chunks(prediction.mean, self._up_to(level), self._points(x, level))[0]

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
        return self._sampled(x, n, level, noisy, seed, may_be_mixture=True)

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
        rng, count = np.random.default_rng(integer("seed", seed, 0)), integer("n", n)
        parts = []
        for part in self.parts:
            chain = part._up_to(level)
            parts.append((chain, drawing.draw(part._state, chain, count, rng)))
        return FunctionSamples(tuple(parts), Layout(count, self.parts[0]._state.names))

    def leave_one_out(self) -> LeaveOneOut:
        """Check the fit without a test set: predict each top-level row from all the other data.

        The predictions have a closed form, so this takes no further fit.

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
        return leave_one_out(self._state, self._chain)

    def compare_with_high_only(self) -> Comparison:
        """Does the cheap data help? Cross-validate against a GP on the top level alone.

        Returns:
            A `Comparison`. Its `verdict` is "helps", "hurts" or "unclear".

        Raises:
            ValueError: the model has only one level.
        """
        top, means = self._state.levels[-1], comparison.cross_validated(self._state, self._chain)
        return comparison.judged(*(values[top.good_rows] for values in (top.observed.z, *means)))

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
    ) -> "Model":
        """Add rows, and return the new model. This one stays as it is.

        Args:
            x: the new inputs (n, d). One point may be (d,), as `suggest` gives it.
            z: their outputs, (n,) or (n, m).
            level: the level of all the new rows, or one for each row.
            noise: their known noise variances; needed where a level has one per row.
            gradients: their derivatives by each input, as `Level` takes them.
            gradient_noise: the known variances of those; needed where a level has one for each.
            refit: whether to estimate the parameters again, starting from the present ones. Keeping
                them is quicker. Either way the rows are checked as `fit` checks them, and a lowest
                level that has outgrown the exact solver is approximated.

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
        rows = self._new_rows(new, level)
        if refit:
            return fitted(self._refitting(rows), None)
        model = self._without_refit(rows)
        warn_about(model, stacklevel=3, known=self._warnings)
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, to one file that `load` reads.

        Args:
            path: the file, usually named `.npz`. If writing fails, an older file there stays whole.

        Raises:
            OSError: the file cannot be written.
        """
        archive.write(layout.to_arrays(self._complete_state()), path)

    def __str__(self) -> str:
        return summary.describe(self._complete_state(), self._findings)

    def __repr__(self) -> str:
        rows = "/".join(str(len(level.observed)) for level in self._state.levels)
        return f"<jaxmfgp.Model: {self._state.settings.method}, {rows} rows>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold the saved format, so they stay small and outlive changes to these classes.
        state = self._complete_state()
        return _unpickle, (layout.to_arrays(state), layout.user_functions(state))

    @cached_property
    def _chain(self) -> Chain:
        with jax.core.eval_context():  # it may first be needed while the user's `jit` traces
            return self._state.chain()

    @property
    def _labels(self) -> Sequence[str]:
        return self.output_names or default_names(1)

    @property
    def _stand_alone(self) -> "Model":
        """Itself, unless it is an output of a field: then a fit of that output alone."""
        return self

    @property
    def _warnings(self) -> tuple[str, ...]:
        return self._state.warnings

    @property
    def _findings(self) -> list[str]:
        return [line for level in self.structure for line in level.findings]

    @property
    def _shares(self) -> np.ndarray:
        """How much of the outputs each part stands for. They sum to 1."""
        return np.ones(1)

    @property
    def _coded_levels(self) -> list[Level]:
        """The first part's levels, with all the model's inputs, as numbers."""
        estimates = self.parts[0]._state.estimates
        return [as_level(each.description.data, each.kernel) for each in estimates]

    def _complete_state(self) -> State:
        return replace(self._state, known_log_likelihood=self.log_likelihood)

    def _new_rows(self, new: Level, level: Any) -> CheckedRows:
        state, columns = self.parts[0]._state, Outputs(len(self._labels), self.output_names)
        return checked_new_rows(new, level, of=state.levels, names=state.names, columns=columns)

    def _refitting(self, rows: CheckedRows) -> scheduler.Job["Model"]:
        state = self._state
        levels = updating.grown_levels(state, rows)
        descriptions, settings = updating.described_anew(levels, state.settings)
        return fitting(descriptions, state.names, settings, state.estimates)

    def _without_refit(self, rows: CheckedRows) -> "Model":
        return Model(*updating.without_refit(self._state, rows))

    def _predicted(
        self, points: np.ndarray, level: int, covariance: bool, gradients: bool
    ) -> Prediction:
        chain = self._up_to(level)
        mixture_at = partial(self._mixture, len(chain) - 1)
        return prediction.at(points, self._state, chain, mixture_at, covariance, gradients)

    def _sampled(
        self, x: ArrayLike, n: int, level: int, noisy: bool, seed: int, *, may_be_mixture: bool
    ) -> np.ndarray:
        rng, count = np.random.default_rng(integer("seed", seed, 0)), integer("n", n)
        points, chain = self._points(x, level), self._up_to(level)
        check_memory("The covariance", len(np.unique(points, axis=0)), 6, "ask for fewer points")
        is_mixture = may_be_mixture and self._state.has_mixture_intervals(len(chain) - 1)
        return sampling.samples(chain, points, count, rng, noisy=noisy, is_mixture=is_mixture)

    def _up_to(self, level: int) -> Chain:
        return self._chain[: level_index(level, len(self._chain)) + 1]

    def _mixture(self, level: int, x: np.ndarray) -> predictive.Mixture:
        return predictive.Mixture(*in_chunks(predictive.mixture, self._up_to(level), x))

    def _points(self, x: ArrayLike, level: int) -> np.ndarray:
        state = self._state
        index = level_index(level, len(state.levels))
        return encoded("x", x, state.names, len(state.levels[0].span), index)


def fitting(
    descriptions: Sequence[Description],
    names: Names,
    settings: Settings,
    previous: Sequence[LevelEstimate] = (),
) -> scheduler.Job[Model]:
    """The fit of one output. `previous` holds its estimates from before `update` added rows."""
    top, joint = yield from loop.fit(descriptions, settings, previous)
    state = State.of(top, joint, names, settings)
    occasion = Occasion(settings, is_first_design=not previous)
    found = warnings_about(state, top.chain, occasion, (yield from by_refitting(top, occasion)))
    return Model(replace(state, warnings=tuple(found)), top.chain)


def fitted(job: scheduler.Job[Model], progress: bool | None) -> Model:
    with counting_evaluations(progress):
        (model,) = scheduler.run_all([job])
    warn_about(model)
    return model


def warn_about(
    model: Model, prefix: str = "", stacklevel: int = 4, known: Sequence[str] = ()
) -> None:
    for message in model._warnings:
        if message not in known:
            warnings.warn(prefix + message, FitWarning, stacklevel=stacklevel)


class _Forked(Model):
    """In a forked process, where a user's functions cannot be checked. It raises when used."""

    def __getattr__(self, name: str) -> None:
        check_not_forked()


def _unpickle(arrays: dict[str, np.ndarray], functions: dict[str, Any]) -> Model:
    # A pool's worker that fails to unpickle its task dies in silence, and the pool then hangs.
    if is_forked() and any(map(any, functions.values())):
        return _Forked.__new__(_Forked)
    return Model(layout.from_arrays(arrays, functions))


def __getattr__(name: str) -> Any:
    if name == "load":  # release 0.1 defined it here, and pickles name it so
        return getattr(sys.modules["jaxmfgp"], name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
