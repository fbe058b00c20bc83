"""Settle what a description leaves undecided: try one change at a time, and keep what pays."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._data.preparing import outside_domain, prepared, transform_name
from jaxmfgp._data.screening import decades_spanned
from jaxmfgp._estimation.search import Optimum
from jaxmfgp._fitting import fine_detail
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._fitting.loop import Procedure, Select
from jaxmfgp._math.types import Values, first_draw
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._selection import proposals
from jaxmfgp._solvers import outliers
from jaxmfgp._solvers.choice import for_small_problems

# What a change must gain, in log-probability, so that even evidence leaves the plain model.
_MARGIN = 1.5
_PRICE = 0.75  # of a freed parameter, in log-probability
# The factors by which a varying noise may raise the leave-one-out error: over all rows, and over
# those that it calls noisy. These are few and leave more to chance, so a gain over all rows raises
# the second limit in proportion.
_TOLERATED_ERROR, _TOLERATED_WHERE_NOISY = 1.03, 2.0
_LOG_ODDS_OF_LOGARITHM = 6.0  # over any other scale, for outputs that span decades
_ROUNDS_OF_OUTLIERS = 3
# A level with well over this many inputs compares its candidates on so many of them.
_SUBSET_ROWS = 320
_GROWTH = 1.25

_MOST_ROWS = 50  # among more, one outlier cannot move the parameters enough to hide
# The worst row is worth a second sampling if its residual exceeds this many standard deviations,
# and this many times the typical residual.
_SUSPECT, _SUSPECT_RATIO = 2.3, 3.0
# It is wrong if it then exceeds this many. A sound row at a kink or a jump can reach twenty, since
# the other rows alone suggest a smoother response.
_WRONG = 25.0


class Scored(NamedTuple):
    fitted: FittedLevel
    score: float  # comparable between a level's candidates, as a log-probability is
    optimum: Optimum | None  # None where the score is the evidence, and `fitted` has its draws

    def with_point_estimate(self) -> FittedLevel:
        return self.fitted.at_first_draw() if self.optimum is None else self.fitted


def select(first: Description, procedure: Procedure) -> Job[FittedLevel]:
    """The best candidate, with its point estimate and with any draws that ranking it took."""
    selector, is_large = _Selector(procedure), first.data.n_observations > 1.4 * _SUBSET_ROWS
    if first.undecided == {"robust"}:
        best = yield from selector.without_outliers((yield from selector.score(first)))
    elif is_large or first.solver != for_small_problems(first.data):
        small, rows = _on_subset(first, procedure.selection_rng)
        pilot = yield from selector.choose(small)
        whole = _on_all_rows(pilot.fitted.description, first, rows)
        best = yield from selector.without_outliers((yield from selector.score(whole, pilot)))
    else:
        best = yield from selector.choose(first)
    return best.with_point_estimate()


def for_a_step(previous: Sequence[FittedLevel], descriptions: Sequence[Description]) -> Select:
    """A campaign judges every choice again only each time that a level has grown by a quarter."""

    def stage(level: Description) -> tuple[int, int, str]:
        return int(math.log(level.data.size, _GROWTH)), level.n_draws, level.solver.name

    choosing = [k for k, level in enumerate(descriptions) if level.undecided - {"transform below"}]
    is_due = not previous or any(
        stage(previous[k].description) != stage(descriptions[k]) for k in choosing
    )
    return select if is_due else partial(_with_earlier_choices, previous)


def _with_earlier_choices(
    previous: Sequence[FittedLevel], first: Description, procedure: Procedure
) -> Job[FittedLevel]:
    """Only the parameters move, from where they were. Any row that looks wrong needs `select`."""
    before = previous[first.data.index]
    kept, transform = before.description, transform_name(before.data)
    is_outside = outside_domain(transform, first.data.observed.z).any()
    has_bad_rows = before.data.outliers or first.data.outliers  # which may have changed places
    if not first.undecided or is_outside or has_bad_rows:
        return (yield from select(first, procedure))
    kept = replace(kept, data=prepared(first.data, transform), parents=first.parents)
    if "roughness" in before.params.keys() - kept.free:  # which the level above has chosen
        kept = kept.holding({"roughness": before.params["roughness"]})
    search = procedure.search._replace(n_starts=1, warm=before.params)
    selector = _Selector(procedure._replace(search=search, particles=before.particles))
    fitted = (yield from selector.score(kept)).with_point_estimate()
    if "robust" in kept.undecided and (outliers.stray_outputs(fitted.data) or fitted.outliers()):
        return (yield from select(first, procedure))
    return fitted if fitted.n_draws == kept.n_draws else replace(fitted, particles=before.particles)


@dataclass(frozen=True)
class _Selector:
    procedure: Procedure

    def choose(self, first: Description) -> Job[Scored]:
        """Outliers would mislead every choice, and a wrong choice can make sound rows look wrong.

        So where some rows look wrong at first, the search runs both with them and without.
        """
        plain = yield from self.score(first)
        best = yield from self._greedy(plain)
        cleaned = yield from self.without_outliers(plain)
        if cleaned is plain:
            return best if best is plain else (yield from self.without_outliers(best))
        cleaned = yield from self._greedy(cleaned)
        return cleaned if cleaned.score > best.score else best

    def score(self, candidate: Description, near: Scored | None = None) -> Job[Scored]:
        """Fit a candidate, and score it by its evidence or else by its penalised likelihood.

        The search for that likelihood's maximum begins at `near`, if it is given. So does an
        incremental sampler, unless it has the draws of an earlier fit.
        """
        if candidate.is_only_sampled:
            # All candidates get the same random numbers, so that chance moves their scores alike.
            start = self.procedure.particles
            if start is None and near is not None and candidate.sampler.is_incremental:
                start = near.fitted.particles
            sampling = candidate.sample(deepcopy(self.procedure.draw_rng), start)
            draws, values, score, particles = yield from sampling
            draws = {name: draws[name][np.argsort(-values, kind="stable")] for name in draws}
            fitted = FittedLevel(candidate, first_draw(draws), draws, None, particles)
            optimum = None
        else:
            search = self.procedure.search._replace(near=near and near.optimum)
            fitted, optimum = yield from fine_detail.point_estimate(candidate, search)
            score = fitted.log_likelihood - optimum.penalty - _price(candidate, optimum.params[0])
        score += outliers.log_probability(candidate.data) + _log_odds_of_scale(candidate)
        # Candidates may differ in the roughness that they give their parents.
        score += sum(parent.log_likelihood for parent in candidate.parents)
        return Scored(fitted, score, optimum)

    def without_outliers(self, best: Scored) -> Job[Scored]:
        """Leave out the rows that look wrong, if the score confirms it."""
        if "robust" not in best.fitted.description.undecided:
            return best
        for _ in range(_ROUNDS_OF_OUTLIERS):
            if not (suspects := (yield from self._suspects(best))):
                break
            description, data = best.fitted.description, best.fitted.data
            data = prepared(data, transform_name(data), [*data.outliers, *suspects])
            scored = yield from self.score(replace(description, data=data))
            if not description.solver.confirms_outliers(scored.score - best.score - _MARGIN):
                break
            best = scored
        return best

    def _suspects(self, best: Scored) -> Job[list[int]]:
        """The rows that look wrong or, if none does, an outlier that the fit has adapted to."""
        if suspects := outliers.stray_outputs(best.fitted.data) or best.fitted.outliers():
            return suspects
        description, free = best.fitted.description, best.fitted.description.free
        if best.fitted.data.options.varying_noise and "noise_coefs" in free:
            # A varying noise can swell round an outlier, so a constant one looks too.
            constant = yield from self.score(replace(description, free=free - {"noise_coefs"}))
            return constant.fitted.outliers()
        return (yield from absorbed_outlier(best.fitted))

    def _greedy(self, best: Scored) -> Job[Scored]:
        tried: tuple[proposals.Change, Scored] | None = None
        for change in proposals.CHANGES:
            if tried is not None and tried[0] is change and tried[1] is best:
                continue  # a second step of a change whose first did not pay
            incumbent, tried = best, (change, best)
            # A second look starts from a model that is no longer plain, and so needs no margin.
            margin = 0.0 if change is proposals.warps_once_noise_varies else _MARGIN
            for candidate in change(incumbent.fitted.description):
                scored = yield from self.score(candidate, incumbent)
                is_likelier = scored.score > max(incumbent.score + margin, best.score)
                is_noise = change is proposals.varying_noise
                if is_likelier and not (is_noise and _loses_signal(scored, incumbent)):
                    best = scored
        return best


def _loses_signal(varying: Scored, constant: Scored) -> bool:
    """Whether a varying noise makes the leave-one-out errors larger than a constant one does.

    It can gain much likelihood by calling a jump or a sharp peak noise, and fitting the rest
    closely. Real noise that varies only reweights the rows, which does not make predictions worse.
    """

    def left_out(level: FittedLevel) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = level.leave_one_out()
        return np.abs(level.data.z - mean), variance

    try:
        (errors, variances), (before, _) = left_out(varying.fitted), left_out(constant.fitted)
    except ValueError:  # a row that alone determines a coefficient has no such error
        return False
    overall = errors.sum() / before.sum()
    where_noisy = (variances @ errors) / (variances @ before)
    return bool(overall > _TOLERATED_ERROR or overall * where_noisy > _TOLERATED_WHERE_NOISY)


def _log_odds_of_scale(candidate: Description) -> float:
    """A few rows seldom prove a logarithm, and without it small outputs are predicted below 0."""
    levels = candidate.data, *(parent.data for parent in candidate.parents)
    if all(transform_name(level) == "log" for level in levels):
        outputs = (level.good_outputs for level in levels)
        return _LOG_ODDS_OF_LOGARITHM if any(map(decades_spanned, outputs)) else 0.0
    return 0.0


def _price(description: Description, params: Values) -> float:
    """The penalty on the log-likelihood for a candidate's free parameters.

    Even a useless parameter raises the log-likelihood by a half, on average.

    Parameters gain far more once they and the length scales are nearly as many as the rows, as with
    warps of many inputs or with many categories. So the price then rises, as in the corrected AIC.
    """
    level, sizes = description.data, {name: params[name].size for name in description.free}
    places = sum(sizes.get(name, 0) for name in categorical.parameter_names(level))
    others = sum(sizes.values()) - places
    crowding = ((others + level.varies.sum()) / len(level)) ** 2
    crowding_of_places = 1.5 * places / len(level)
    return _PRICE * others / max(1 - crowding, 0.01) + places / max(1 - crowding_of_places, 0.01)


def _on_subset(candidate: Description, rng: np.random.Generator) -> tuple[Description, np.ndarray]:
    """The candidate on a few hundred of its inputs, and the observed rows at those."""
    level = candidate.data
    size = _SUBSET_ROWS if level.n_observations > 1.4 * _SUBSET_ROWS else level.n_observations
    rows = level.good_rows[np.isin(level.sites, level.subset(size, rng))]
    part = prepared(level.observed.take(rows), transform_name(level))
    return replace(candidate, data=part).solved_by(for_small_problems(level)), rows


def _on_all_rows(chosen: Description, whole: Description, rows: np.ndarray) -> Description:
    """What was chosen on the observed `rows`, for the whole level."""
    part = chosen.data
    transform, left_out = transform_name(part), [*whole.data.outliers, *rows[list(part.outliers)]]
    if outside_domain(transform, np.delete(whole.data.observed.z, left_out)).any():
        transform = "none"
    data = prepared(whole.data, transform, left_out)
    return replace(chosen, data=data).solved_by(whole.solver, whole.other_solver)


def absorbed_outlier(level: FittedLevel) -> Job[list[int]]:
    """The observed row, if any, that a level with few rows has absorbed into its parameters.

    One wrong row among fifteen can pass for noise, or for a short length scale. Every interval then
    widens to hold it, and its leave-one-out residual looks only a little too large. It shows once
    the parameters are sampled again without that row.
    """
    data = level.data
    is_small = data.n_coefficients + 6 <= len(data) <= _MOST_ROWS
    if not (is_small and level.n_draws > 1) or data.gradients is not None:
        return []
    sizes = _residual_sizes(level)
    worst = int(sizes.argmax())
    rows = data.good_rows[data.sites == worst]
    if len(rows) > 1 or sizes[worst] < max(_SUSPECT, _SUSPECT_RATIO * np.quantile(sizes, 0.68)):
        return []
    others = prepared(data, transform_name(data), [*data.outliers, *rows.tolist()])
    sample = yield from replace(level.description, data=others).sample(np.random.default_rng(0))
    without = replace(level, draws=sample.draws)
    is_wrong = _residual_sizes(without)[worst] > _WRONG and without.outliers() == rows.tolist()
    return rows.tolist() if is_wrong else []


def _residual_sizes(level: FittedLevel) -> np.ndarray:
    """Each row's leave-one-out error, in standard deviations."""
    try:
        mean, variance = level.leave_one_out()
    except ValueError:  # a row that alone determines a coefficient has no such error
        return np.zeros(len(level.data))
    return np.abs(level.data.z - mean) / np.sqrt(variance)
