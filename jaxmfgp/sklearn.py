"""A scikit-learn regressor. It needs the `sklearn` extra."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

import jaxmfgp as mf
from jaxmfgp._data import checks
from jaxmfgp._data.options import LevelOptions, Settings
from jaxmfgp._errors import requires

with requires("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["MultiFidelityRegressor"]


class MultiFidelityRegressor(RegressorMixin, BaseEstimator):
    """`jaxmfgp.fit` on one table, in which a column says each row's level.

    Args:
        level_column: that column's position or, for DataFrames, its name. Its values are numbers
            that grow with fidelity; a scaler may shift and stretch them. Each row is predicted at
            its own level. With None, all rows are one level.

    The other arguments are `fit`'s, with `random_state` for its `seed`. `categorical` and
    `periodic` count the columns of X, the level's too.

    Attributes:
        model_: the fitted `Model`.
        levels_: the level column's values, cheapest first.
    """

    def __init__(
        self,
        *,
        level_column: int | str | None = None,
        method: str = Settings.method,
        preset: str | None = Settings.preset,
        ordered: bool = Settings.ordered,
        kernel: Any = LevelOptions.kernel,
        trend: Any = LevelOptions.trend,
        scaling: Any = LevelOptions.scaling,
        noise: str | float = LevelOptions.noise,
        warp: bool | None = LevelOptions.warp,
        output_transform: str | None = LevelOptions.output_transform,
        link: str | None = LevelOptions.link,
        roughness: bool | None = LevelOptions.roughness,
        varying_noise: bool | None = LevelOptions.varying_noise,
        robust: bool | None = LevelOptions.robust,
        inference: str | None = Settings.inference,
        priors: Any = LevelOptions.priors,
        n_draws: int = Settings.n_draws,
        n_starts: int = Settings.n_starts,
        search: str = Settings.search,
        approximation: str = Settings.approximation,
        n_inducing: int | None = Settings.n_inducing,
        n_neighbors: int | None = Settings.n_neighbors,
        categorical: Any = None,
        periodic: Any = None,
        outputs: str = Settings.outputs,
        n_components: int | None = Settings.n_components,
        random_state: Any = Settings.seed,
    ) -> None:
        self.level_column = level_column
        self.method = method
        self.preset = preset
        self.ordered = ordered
        self.kernel = kernel
        self.trend = trend
        self.scaling = scaling
        self.noise = noise
        self.warp = warp
        self.output_transform = output_transform
        self.link = link
        self.roughness = roughness
        self.varying_noise = varying_noise
        self.robust = robust
        self.inference = inference
        self.priors = priors
        self.n_draws = n_draws
        self.n_starts = n_starts
        self.search = search
        self.approximation = approximation
        self.n_inducing = n_inducing
        self.n_neighbors = n_neighbors
        self.categorical = categorical
        self.periodic = periodic
        self.outputs = outputs
        self.n_components = n_components
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later options."""
        super().__setstate__(vars(MultiFidelityRegressor()) | state)

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the rows of all levels.

        Args:
            X: (n, columns): the inputs, and any level column.
            y: the outputs, (n,) or (n, m).

        Returns:
            The regressor itself.

        Raises:
            ValueError: the data or an option is unusable.
        """
        rows, targets = checks.row_labels(X), checks.row_labels(y)
        # scikit-learn matches rows by position, which is surely wrong only for a reordering.
        if rows is not None and targets is not None and checks.is_reordering(rows, targets):
            checks.check_same_rows({"X": X, "y": y})
        _check_not_times(X)
        has_labels = self.categorical is not None or _has_text(X)
        X, y = validate_data(
            self,
            X,
            y,
            dtype=object if has_labels else np.float64,
            y_numeric=True,
            multi_output=np.asarray(y).shape[1:] not in [(), (1,)],
            ensure_min_samples=2,
        )
        x, labels = self._split(X)
        options = self.get_params()
        del options["level_column"]
        if self.categorical is not None:
            options["categorical"] = self._among_inputs("categorical", self.categorical)
        if isinstance(self.periodic, Mapping):
            inputs = self._among_inputs("periodic", [*self.periodic])
            options["periodic"] = dict(zip(inputs, self.periodic.values(), strict=True))
        seed = options.pop("random_state")
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        self.levels_ = np.unique(labels)
        levels = [(x[labels == label], y[labels == label]) for label in self.levels_]
        self.model_ = mf.fit(levels, seed=seed, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict each row at its own level.

        Args:
            X: (n, columns), as in `fit`.
            return_std: whether to add the standard deviation of the noise-free function.

        Returns:
            The means (n,) or (n, m); with `return_std`, those and the standard deviations.

        Raises:
            ValueError: a row has a level that the fit did not see.
        """
        check_is_fitted(self, "model_")
        _check_not_times(X)
        dtype = object if self.model_.categories else np.float64
        x, labels = self._split(validate_data(self, X, dtype=dtype, reset=False))
        levels = np.abs(labels[:, None] - self.levels_).argmin(1)
        # A scaler that works in float32 moves the labels by their rounding.
        size, gaps = np.abs(self.levels_).max(), np.diff(self.levels_)
        tolerance = min(1e-5 * max(size, 1), gaps.min(initial=np.inf) / 100)
        unknown = np.abs(labels - self.levels_[levels]) > max(tolerance, 1e-9 * size)
        if unknown.any():
            raise ValueError(
                f"Row {unknown.argmax()} has level {labels[unknown.argmax()]}, which the fit "
                f"did not see; use one of {self.levels_.tolist()}."
            )
        mean, sd = np.empty((2, len(x), *np.shape(self.model_.levels[0].z)[1:]))
        for level in np.unique(levels):
            rows = levels == level
            prediction = self.model_.predict(x[rows], level=level)
            mean[rows], sd[rows] = prediction.mean, prediction.sd
        return (mean, sd) if return_std else mean

    def _split(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (position := self._level_position()) is None:
            return table, np.zeros(len(table))
        return np.delete(table, position, axis=1), checks.vector("level_column", table[:, position])

    def _among_inputs(self, option: str, columns: Any) -> list[int]:
        """The positions that these columns of X have once the level's is taken out."""
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(self.n_features_in_)])
        inputs = [i for i in range(len(names)) if i != self._level_position()]
        return [
            inputs.index(i) for i in checks.chosen_columns(option, columns, [*names]) if i in inputs
        ]

    def _level_position(self) -> int | None:
        column, width = self.level_column, self.n_features_in_
        if column is None:
            return None
        names = list(getattr(self, "feature_names_in_", []))
        position = names.index(column) if column in names else column
        if not isinstance(position, int | np.integer) or not -width <= position < width:
            raise ValueError(
                f"level_column is {column!r}, but X has no such column; pass a position below "
                f"{width}, or a name if X reaches this step as a DataFrame."
            )
        return int(position) % width


def _has_text(table: Any) -> bool:
    cells = np.asarray(table)
    return cells.ndim == 2 and any(isinstance(cell, str) for cell in cells[:1].flat)


def _check_not_times(table: Any) -> None:
    if hasattr(table, "iloc") or isinstance(table, np.ndarray):
        checks.check_not_times("X", np.asarray(table), getattr(table, "columns", None))
