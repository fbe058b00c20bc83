"""A level with its parameters, and the chains of posteriors that follow from them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._errors import FitError
from jaxmfgp._estimation.search import Report
from jaxmfgp._fitting.description import Description
from jaxmfgp._math.types import Kernel, Values, as_draws, first_draw
from jaxmfgp._posterior.below import Below, below, marginals_below
from jaxmfgp._posterior.cokriging import Chain

T = TypeVar("T")


@dataclass(eq=False)
class FittedLevel:
    """A description with its parameters. Its chains are computed once, when first needed.

    `chain` is what predictions use, and what draws are sampled given. Likelihoods are maximised
    given the plug-in chain, which takes every point estimate as exact, as in the paper.

    Attributes:
        params: the point estimate. Its noise variance is the estimated part: 0 if noise is known.
        draws: what predictions average over, like `params` but with a leading axis.
        report: of the search, if one was made on these rows.
        particles: the sampler's state behind the draws, from which a fit of more rows can start.
    """

    description: Description
    params: Values
    draws: Values
    report: Report | None = None
    particles: np.ndarray | None = None
    # Not `cached_property`, whose one lock in Python 3.11 would make parallel fits take turns.
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def at(
        cls, description: Description, params: Values, rng: np.random.Generator
    ) -> "FittedLevel":
        """The level at this point estimate, which is its only draw so far."""
        level, covariance = description.data, description.covariance
        solver = description.solver.at_estimate(level, covariance, params, rng)
        return cls(replace(description, solver=solver), params, as_draws(params))

    @property
    def data(self) -> LevelData:
        return self.description.data

    @property
    def n_draws(self) -> int:
        return len(self.draws["variance"])

    @property
    def kernel(self) -> Kernel:
        """That of most of the draws."""
        return self.description.covariance.stationary.likeliest_kernel(self.draws)

    @property
    def lineage(self) -> tuple["FittedLevel", ...]:
        """The levels that it rests on, in their order, and then itself. Its chain has the same."""
        return *(level for parent in self.description.parents for level in parent.lineage), self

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

    def below_for(self, upper: Description, *, plugin: bool) -> Below:
        """Its posterior at the rows of a level above, in the units in which that level takes it.

        A level that models the error it inherits has too many rows for a covariance matrix, so it
        gets only the variances. To save time, it also uses the one chain for search and prediction.
        """
        is_marginal, data = upper.covariance.inherited is not None, upper.data
        plugin = plugin and not (is_marginal or self._is_plugin)
        compute = marginals_below if is_marginal else below
        is_undone = upper.undone_below(self.data) is not None
        pattern = data.gradients and data.gradients.is_observed.tobytes()
        key = "at", plugin, is_marginal, is_undone, data.x.tobytes(), pattern
        return self._once(key, lambda: compute(self.conditioned(plugin=plugin)[0], data, is_undone))

    def changed(self, **fields: Any) -> "FittedLevel":
        """The same parameters under a description with these fields, and so without a report."""
        return FittedLevel(replace(self.description, **fields), self.params, self.draws)

    def plugged_in(self) -> "FittedLevel":
        return FittedLevel(self.description.plugged_in(), self.params, as_draws(self.params))

    def reporting(self, report: Report | None) -> "FittedLevel":
        """The level with the report of its search, whose likelihood is made that of all rows."""
        if report is not None and np.isnan(report.log_likelihood):
            report = report._replace(log_likelihood=self.conditioned(plugin=True)[1])
        self.report = report
        return self

    def at_first_draw(self) -> "FittedLevel":
        """The level with that draw as its point estimate, and a report that has no starts."""
        chain, value = self.conditioned(plugin=False)
        report = Report(f"level {self.data.index}", value, True, (), ())
        return self._with_same_chain(params=first_draw(chain[-1].draws), report=report)

    def trimmed(self) -> "FittedLevel":
        """The level without all that was computed from it and from its parents, except `chain`."""
        parents = tuple(parent.trimmed() for parent in self.description.parents)
        return self._with_same_chain(description=replace(self.description, parents=parents))

    def with_roughness(self, share: float) -> "FittedLevel":
        """The level with this share of its residual variance taken to repeat between runs."""

        def changed() -> FittedLevel:
            params = self.params | {"roughness": np.array(share)}
            draws = self.draws | {"roughness": np.full(self.n_draws, share)}
            rough = replace(self, params=params, draws=draws)
            if self.report and self.data.has_replicates:  # only they tell roughness from noise
                gain = rough.conditioned(plugin=True)[1] - self.conditioned(plugin=True)[1]
                rough.report = self.report._replace(log_likelihood=self.log_likelihood + gain)
            return rough

        return self._once(("roughness", share), changed)

    def leave_one_out(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of these modelled rows, by default all, each without itself."""
        rows = np.arange(len(self.data)) if rows is None else rows
        return self.description.solver.leave_one_out(self.data, self.chain, rows)

    def outliers(self) -> list[int]:
        """The observed rows that look wrong, judged with the trend integrated out."""
        judge = self if self.description.integrates_trend else self.changed(integrates_trend=True)
        return self.description.solver.outliers(self.data, judge.chain, np.arange(len(self.data)))

    @property
    def _is_plugin(self) -> bool:
        """Whether its two chains are the same."""
        return not any(lv.n_draws > 1 or lv.description.integrates_trend for lv in self.lineage)

    def _condition(self, *, plugin: bool) -> tuple[Chain, float]:
        description, parents = self.description, self.description.parents
        is_same_below = not parents or description.covariance.inherited is not None
        if plugin and is_same_below and self.n_draws == 1:
            (*same, top), value = self.conditioned(plugin=False)  # spares a second factorisation
            known = top.conditioned.with_known_trend(len(self.params["trend_coefs"]))
            return (*same, top._replace(conditioned=known)), value
        lower = [level for parent in parents for level in parent.conditioned(plugin=plugin)[0]]
        solved = description.solver.condition(
            self.data,
            description.covariance,
            as_draws(self.params) if plugin else self.draws,
            description.below(plugin=plugin),
            description.integrates_trend and not plugin,
        )
        values = np.ravel(np.asarray(solved.log_likelihoods))
        if not np.isfinite(values).all():
            raise FitError(
                f"The covariance of level {self.data.index} is not positive definite at these "
                "parameters; allow more noise, or use a positive definite kernel."
            )
        posterior = description.posterior(solved, [parent.data for parent in parents])
        return (*lower, posterior), float(values[0]) + self.data.log_jacobian

    def _with_same_chain(self, **fields: Any) -> "FittedLevel":
        level = replace(self, **fields)
        level._known["chain", False] = self.conditioned(plugin=False)  # noqa: SLF001
        return level

    def _once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]


def stacked(levels: Iterable[FittedLevel]) -> FittedLevel:
    """The top one of these levels, once each is put on top of those before it."""
    done: list[FittedLevel] = []
    for level in levels:
        done.append(replace(level, description=level.description.on(done)))
    return done[-1]
