"""A level with its parameters, and the chains of posteriors that follow from them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitError
from jaxmfgp._estimation.search import Report
from jaxmfgp._fitting.description import Description
from jaxmfgp._math.derivatives import Derivatives
from jaxmfgp._math.types import Kernel, Values, as_draws, first_draw
from jaxmfgp._posterior.below import Below, below, marginals_below
from jaxmfgp._posterior.chain import Chain, LevelPosterior

T = TypeVar("T")


class LevelEstimate(NamedTuple):
    """All that defines a fitted level. It grows only linearly with the rows.

    In `params` and `draws` the noise variance is the estimated part: 0 where the noise is known.
    """

    description: Description
    params: Values  # the point estimate
    draws: Values  # what predictions average over, with a leading axis

    @property
    def n_draws(self) -> int:
        return len(self.draws["variance"])

    @property
    def kernel(self) -> Kernel:
        """That of most of the draws."""
        return self.description.covariance.stationary.likeliest_kernel(self.draws)

    def plugged_in(self) -> "LevelEstimate":
        return LevelEstimate(self.description.plugged_in(), self.params, as_draws(self.params))


@dataclass(eq=False)
class FittedLevel:
    """An estimate on top of its fitted parents. Its chains are computed once, when first needed.

    `chain` is what predictions use, and what draws are sampled given. Likelihoods are maximised
    given the plug-in chain, which takes every point estimate as exact, as in the paper.
    """

    estimate: LevelEstimate
    parents: tuple["FittedLevel", ...]
    report: Report | None = None
    # Not `cached_property`, whose one lock in Python 3.11 would make parallel fits take turns.
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def data(self) -> LevelData:
        return self.estimate.description.data

    @property
    def lineage(self) -> tuple["FittedLevel", ...]:
        """The levels that it rests on, in their order, and then itself. Its chain has the same."""
        return *(level for parent in self.parents for level in parent.lineage), self

    @property
    def chain(self) -> Chain:
        return self.conditioned(plugin=False)[0]

    @property
    def log_likelihood(self) -> float:
        """Of its data at the point estimate, given the levels below."""
        return self.report.log_likelihood if self.report else self.conditioned(plugin=True)[1]

    def conditioned(self, *, plugin: bool) -> tuple[Chain, float]:
        """One of its chains, and its log-likelihood at the first draw in that chain."""
        plugin = plugin and not self._is_plugin
        return self._once(("chain", plugin), lambda: self._condition(plugin=plugin))

    def at(self, upper: Description, *, plugin: bool) -> Below:
        """Its posterior at the rows of a level above, in the units in which that level takes it.

        An upper level with nearest neighbours has too many rows for a covariance matrix, so it gets
        only the variances. To save time, it also uses the one chain for search and prediction.
        """
        is_local, data = upper.solver.is_local, upper.data
        plugin = plugin and not (is_local or self._is_plugin)
        compute = marginals_below if is_local else below
        is_undone = upper.undone_below(self.data) is not None
        pattern = data.gradients and data.gradients.is_observed.tobytes()
        key = "at", plugin, is_local, is_undone, data.x.tobytes(), pattern
        return self._once(key, lambda: compute(self.conditioned(plugin=plugin)[0], data, is_undone))

    def remember(self, report: Report, chain: Chain) -> None:
        """Take the report and the chain that an earlier fit made of the same estimate."""
        self.report, self._known["chain", False] = report, (chain, report.log_likelihood)

    def reporting(self, report: Report | None) -> "FittedLevel":
        """The level with the report of its search, whose likelihood is made that of all rows."""
        if report is not None and not self.estimate.description.solver.searches_all_rows:
            report = report._replace(log_likelihood=self.conditioned(plugin=True)[1])
        self.report = report
        return self

    def with_draws(self, draws: Values) -> "FittedLevel":
        return FittedLevel(self.estimate._replace(draws=draws), self.parents, self.report)

    def at_first_draw(self) -> "FittedLevel":
        """The level with that draw as its point estimate, and a report that has no starts."""
        chain, value = self.conditioned(plugin=False)
        level = FittedLevel(
            self.estimate._replace(params=first_draw(chain[-1].draws)), self.parents
        )
        level.remember(Report(f"level {self.data.index}", value, True, (), ()), chain)
        return level

    def with_roughness(self, share: float) -> "FittedLevel":
        """The level with this share of its residual variance taken to repeat between runs."""

        def changed() -> FittedLevel:
            description, params, draws = self.estimate
            params = params | {"roughness": np.array(share)}
            draws = draws | {"roughness": np.full(self.estimate.n_draws, share)}
            rough = FittedLevel(
                LevelEstimate(description, params, draws), self.parents, self.report
            )
            if self.report and self.data.has_replicates:  # only they tell roughness from noise
                gain = rough.conditioned(plugin=True)[1] - self.conditioned(plugin=True)[1]
                rough.report = self.report._replace(log_likelihood=self.log_likelihood + gain)
            return rough

        return self._once(("roughness", share), changed)

    def outliers(self) -> list[int]:
        """The observed rows that look wrong, judged with the trend integrated out."""
        description, judge = self.estimate.description, self
        if not description.inference.integrates_trend:
            inference = replace(description.inference, integrates_trend=True)
            estimate = self.estimate._replace(description=replace(description, inference=inference))
            judge = FittedLevel(estimate, self.parents)
        return description.solver.outliers(self.data, judge.chain, np.arange(len(self.data)))

    @property
    def _is_plugin(self) -> bool:
        """Whether its two chains are the same."""
        return not any(
            level.estimate.n_draws > 1 or level.estimate.description.inference.integrates_trend
            for level in self.lineage
        )

    def _condition(self, *, plugin: bool) -> tuple[Chain, float]:
        is_same_below = not self.parents or self.estimate.description.solver.is_local
        if plugin and is_same_below and self.estimate.n_draws == 1:
            both, value = self.conditioned(plugin=False)  # spares a second factorisation
            return (*both[:-1], _with_known_trend(both[-1])), value
        lower = [level for parent in self.parents for level in parent.conditioned(plugin=plugin)[0]]
        at_rows = below_of(self.estimate.description, self.parents, plugin=plugin)
        description, _, draws = self.estimate.plugged_in() if plugin else self.estimate
        posterior, values = description.solver.condition(
            self.data,
            description.covariance,
            draws,
            at_rows,
            description.inference.integrates_trend,
        )
        values = np.ravel(np.asarray(values))
        if not np.isfinite(values).all():
            raise FitError(
                f"The covariance of level {self.data.index} is not positive definite at these "
                "parameters; allow more noise, or use a positive definite kernel."
            )
        posterior = completed(posterior, description, at_rows, [lv.data for lv in self.parents])
        return (*lower, posterior), float(values[0]) + self.data.log_jacobian

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]


def stacked(
    estimates: Sequence[LevelEstimate], reports: Sequence[Report] = (), chain: Chain = ()
) -> FittedLevel:
    """The top one of these levels, on top of the others.

    Their `reports` and their `chain`, if both are known, spare the work of conditioning again.
    """
    levels: list[FittedLevel] = []
    for k, estimate in enumerate(estimates):
        levels.append(FittedLevel(estimate, fitted_parents(estimate.description, levels)))
        if reports and chain:
            levels[k].remember(reports[k], chain[: k + 1][-len(levels[k].lineage) :])
    return levels[-1]


def fitted_parents(
    description: Description, fitted: Sequence[FittedLevel]
) -> tuple[FittedLevel, ...]:
    return tuple(fitted[index] for index in description.parents)


def below_of(description: Description, parents: Sequence[FittedLevel], *, plugin: bool) -> Below:
    """The parents' posteriors at the level's rows."""
    return Below.joined([parent.at(description, plugin=plugin) for parent in parents])


def completed(
    posterior: LevelPosterior, description: Description, at_rows: Below, lower: Sequence[LevelData]
) -> LevelPosterior:
    """A solver's result, with the fields that are the same whatever the solver."""
    data, derivatives = description.data, [*zip(*at_rows.derivatives, strict=True)]
    return posterior._replace(
        # A shared program hands back the copies of a user's functions that it was compiled with.
        covariance=description.covariance,
        bases=data.bases,
        support_below=at_rows.evaluations,
        derivatives_below=Derivatives(*derivatives) if derivatives else None,
        output=data.transform,
        known_noise=np.array(data.typical_known_noise),
        inputs=data.uses * 1.0 if data.lacking else None,
        outputs_below=tuple(map(description.undone_below, lower)),
    )


def _with_known_trend(posterior: LevelPosterior) -> LevelPosterior:
    """The posterior as if its estimated trend were exact."""
    correction = np.array(posterior.correction)
    correction[:, correction.shape[1] - posterior.draws["trend_coefs"].shape[1] :] = 0.0
    return posterior._replace(correction=correction)
