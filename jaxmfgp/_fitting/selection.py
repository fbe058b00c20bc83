"""Settle what a description leaves undecided: try one change at a time, and keep what pays."""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmfgp._covariance import categorical
from jaxmfgp._data.level_data import outside_domain, prepared, transform_name
from jaxmfgp._estimation.search import Optimum, Search
from jaxmfgp._fitting import absorbed_outlier, fine_detail, proposals
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math.types import Values, first_draw
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers
from jaxmfgp._solvers.choice import for_small_problems

# What a change must gain, in log-probability, so that even evidence leaves the plain model.
_MARGIN = 1.5
_PRICE = 0.75  # of a freed parameter, in log-probability
# The factors by which a varying noise may raise the leave-one-out error: over all rows, and over
# those that it calls noisy. These are few and leave more to chance, so a gain over all rows raises
# the second limit in proportion.
_TOLERATED_ERROR, _TOLERATED_WHERE_NOISY = 1.03, 2.0
_ROUNDS_OF_OUTLIERS = 3
# A level with well over this many inputs compares its candidates on so many of them.
_SUBSET_ROWS = 320


class Scored(NamedTuple):
    candidate: Candidate
    score: float  # comparable between a level's candidates, as a log-probability is
    fitted: FittedLevel
    optimum: Optimum | None  # None where the score is the evidence, and `fitted` has its draws


def select(
    first: Candidate, search: Search, rng: np.random.Generator, draw_rng: np.random.Generator
) -> Job[tuple[Candidate, FittedLevel]]:
    """The best candidate, with its point estimate and with any draws that ranking it took."""
    judge, description = _Judge(search, draw_rng), first.description
    is_large = description.data.n_observations > 1.4 * _SUBSET_ROWS
    is_costly = is_large or description.solver != for_small_problems(description.data)
    if description.undecided == {"outliers"}:
        best = yield from judge.without_outliers((yield from judge.score(first)))
    elif is_costly:
        small, rows = _on_subset(first, rng)
        pilot = yield from judge.choose(small)
        whole = _on_all_rows(pilot.candidate, description, rows)
        near = None if description.solver.is_local else pilot.optimum  # its parameters differ
        best = yield from judge.without_outliers((yield from judge.score(whole, near)))
    else:
        best = yield from judge.choose(first)
    if best.optimum is not None:
        return best.candidate, best.fitted
    if description.is_only_sampled:
        return best.candidate, best.fitted.at_first_draw()
    _, fitted, _ = yield from fine_detail.point_estimate(best.candidate, search)
    return best.candidate, fitted.with_draws(best.fitted.estimate.draws)


@dataclass(frozen=True)
class _Judge:
    search: Search
    draw_rng: np.random.Generator

    def choose(self, first: Candidate) -> Job[Scored]:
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

    def score(self, candidate: Candidate, near: Optimum | None = None) -> Job[Scored]:
        """Fit a candidate, and score it by its evidence or else by its penalised likelihood.

        The search for that likelihood's maximum begins at `near`, if it is given.
        """
        description, parents = candidate
        if description.is_ranked_by_evidence:
            # All candidates get the same random numbers, so that chance moves their scores alike.
            draws, values, score = yield from candidate.sample(deepcopy(self.draw_rng))
            if description.is_only_sampled:
                draws = {name: draws[name][np.argsort(-values, kind="stable")] for name in draws}
            fitted = candidate.at(first_draw(draws), None, self.search.rng).with_draws(draws)
            optimum = None
        else:
            search = self.search._replace(near=near)
            candidate, fitted, optimum = yield from fine_detail.point_estimate(candidate, search)
            score = fitted.log_likelihood - optimum.penalty - _price(description, optimum.params[0])
        score += outliers.log_probability(description.data)
        # Candidates may differ in the roughness that they give their parents.
        score += sum(parent.log_likelihood for parent in parents)
        return Scored(candidate, score, fitted, optimum)

    def without_outliers(self, best: Scored) -> Job[Scored]:
        """Leave out the rows that look wrong, if the score confirms it."""
        description = best.candidate.description
        for _ in range(_ROUNDS_OF_OUTLIERS if "outliers" in description.undecided else 0):
            if not (suspects := (yield from self._suspects(best))):
                break
            data = best.fitted.data
            data = prepared(data, transform_name(data), [*data.outliers, *suspects])
            scored = yield from self.score(best.candidate.changed(data=data))
            # With inducing points the scores are only lower bounds, which cannot be compared. So
            # there the suspects are left out on their residuals alone.
            is_bound = best.candidate.description.solver.likelihood_is_bound
            if scored.score < best.score + _MARGIN and not is_bound:
                break
            best = scored
        return best

    def _suspects(self, best: Scored) -> Job[list[int]]:
        """The rows that look wrong or, if none does, an outlier that the fit has adapted to."""
        if suspects := best.fitted.outliers():
            return suspects
        free = best.candidate.description.free
        if best.fitted.data.requested.varying_noise and "noise_coefs" in free:
            # A varying noise can swell round an outlier, so a constant one looks too.
            constant = yield from self.score(best.candidate.changed(free=free - {"noise_coefs"}))
            return constant.fitted.outliers()
        return (yield from absorbed_outlier.find(best.fitted))

    def _greedy(self, best: Scored) -> Job[Scored]:
        tried: tuple[proposals.Change, Scored] | None = None
        for change in proposals.CHANGES:
            if tried is not None and tried[0] is change and tried[1] is best:
                continue  # a second step of a change whose first did not pay
            incumbent, tried = best, (change, best)
            # A second look starts from a model that is no longer plain, and so needs no margin.
            margin = 0.0 if change is proposals.warps_once_noise_varies else _MARGIN
            for candidate in change(incumbent.candidate):
                scored = yield from self.score(candidate, incumbent.optimum)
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
        data, solver = level.data, level.estimate.description.solver
        mean, variance = solver.leave_one_out(data, level.chain, np.arange(len(data)))
        return np.abs(data.z - mean), variance

    try:
        (errors, variances), (before, _) = left_out(varying.fitted), left_out(constant.fitted)
    except ValueError:  # a row that alone determines a coefficient has no such error
        return False
    overall = errors.sum() / before.sum()
    where_noisy = (variances @ errors) / (variances @ before)
    return bool(overall > _TOLERATED_ERROR or overall * where_noisy > _TOLERATED_WHERE_NOISY)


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


def _on_subset(candidate: Candidate, rng: np.random.Generator) -> tuple[Candidate, np.ndarray]:
    """The candidate on a few hundred of its inputs, and the observed rows at those."""
    level = candidate.description.data
    size = _SUBSET_ROWS if level.n_observations > 1.4 * _SUBSET_ROWS else level.n_observations
    rows = np.flatnonzero(np.isin(np.asarray(level.sites), level.subset(size, rng)))
    part = prepared(level.observed.take(rows), transform_name(level))
    return candidate.changed(data=part).solved_by(for_small_problems(level)), rows


def _on_all_rows(chosen: Candidate, whole: Description, rows: np.ndarray) -> Candidate:
    """What was chosen on the observed `rows`, for the whole level."""
    part = chosen.description.data
    transform, left_out = transform_name(part), rows[list(part.outliers)]
    if outside_domain(transform, np.delete(whole.data.observed.z, left_out)).any():
        transform = "none"
    data = prepared(whole.data, transform, left_out.tolist())
    return (
        chosen.changed(data=data).solved_by(whole.solver).changed(rival_solver=whole.rival_solver)
    )
