"""Choose a level's structure greedily: try one change at a time, and keep it if it clearly pays."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from jaxmfgp._covariance import categorical as categories
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.preparation import outside_domain, prepared, transform_name
from jaxmfgp._estimation import averaging
from jaxmfgp._estimation.structure.candidates import Candidate, Context, Scored, by_likelihood
from jaxmfgp._fitting import fitted_level as layers
from jaxmfgp._fitting.hypotheses import by_evidence
from jaxmfgp._math import kernels
from jaxmfgp._math.types import Kernel, Values
from jaxmfgp._runtime.scheduler import Job
from jaxmfgp._solvers import outliers

Change: TypeAlias = Callable[[Context, Candidate], Iterator[Candidate]]

# What a change must gain, in log-probability, so that even evidence leaves the plain model.
_MARGIN = 1.5
_ROUGHNESS_SHARES = (0.6, 0.9, 0.99)
_ROUNDS_OF_BAD_ROWS = 3
_ROUGHER: dict[Kernel, Kernel] = {
    kernels.gaussian: kernels.matern52_product,
    kernels.matern52_product: kernels.matern32_product,
}


def choose(context: Context, first: Candidate) -> Job[Scored]:
    """Bad rows would mislead every other choice, and a wrong choice can make sound rows look bad.

    So where some look bad at first, the search runs both with them and without.
    """
    plain = yield from score(context, first, None)
    best = yield from _greedy(context, plain)
    cleaned = yield from without_bad_rows(context, plain)
    if cleaned is plain:
        return best if best is plain else (yield from without_bad_rows(context, best))
    cleaned = yield from _greedy(context, cleaned)
    return cleaned if cleaned.score > best.score else best


def first_candidate(context: Context, level: LevelData) -> Candidate:
    """The plain model, with whatever the user asked for."""
    asked, free, held = level.requested, set[str](), Values()
    if asked.warp:
        held = _inherited_warps(context, level)
        free |= set() if held else {"warps"}
    if asked.varying_noise and level.noise is None:
        free.add("noise_coefs")
    if asked.link == "nonlinear" and level.index:
        free.add("link")
    if is_averaged(context, level):  # draws cannot overfit, so they need not earn it
        free |= {*categories.parameter_names(level)}
    level = _with_kernel(level, kernels.gaussian) if asked.is_kernel_open else level
    return Candidate(level, frozenset(free), held)


def is_averaged(context: Context, level: LevelData) -> bool:
    return context.settings.averaged and averaging.has_few_rows(level)


def wants(context: Context, switch: bool | None) -> bool:
    return context.settings.preset == "auto" if switch is None else switch


def score(context: Context, candidate: Candidate, near: Scored | None) -> Job[Scored]:
    if _is_ranked_by_evidence(context, candidate.level):
        scored = yield from by_evidence(context, candidate, complete=False)
    else:
        scored = yield from by_likelihood(context, candidate, near)
    return scored._replace(score=scored.score + outliers.log_probability(candidate.level))


def _is_ranked_by_evidence(context: Context, level: LevelData) -> bool:
    return level.index > 0 and is_averaged(context, level)


def _greedy(context: Context, best: Scored) -> Job[Scored]:
    tried: tuple[Change, Scored] | None = None
    for change in CHANGES:
        if tried is not None and tried[0] is change and tried[1] is best:
            continue  # a second step of a change whose first did not pay
        incumbent, tried = best, (change, best)
        # A second look starts from a model that is no longer plain, and so needs no margin.
        margin = 0.0 if change is warps_once_noise_varies else _MARGIN
        for candidate in change(context, incumbent.candidate):
            scored = yield from score(context, candidate, incumbent)
            if scored.score > max(incumbent.score + margin, best.score):
                best = scored
    return best


def without_bad_rows(context: Context, best: Scored) -> Job[Scored]:
    for _ in range(_ROUNDS_OF_BAD_ROWS * wants(context, best.candidate.level.requested.robust)):
        candidate, level = best.candidate, best.candidate.level
        noisiest = [int(np.argmax(best.draws["noise_variance"]))]  # it explains no wild row away
        draw: Values = {name: np.asarray(values)[noisiest] for name, values in best.draws.items()}
        chain, _ = layers.extend(context.base_for(candidate), level, draw, integrate_trend=True)
        if not (suspects := outliers.by_leave_one_out(level, chain[-1])):
            break
        level = prepared(level, transform_name(level), [*level.bad_rows, *suspects])
        scored = yield from score(context, replace(candidate, level=level), None)
        if scored.score < best.score + _MARGIN:
            break
        best = scored
    return best


def _is_open(context: Context, option: object) -> bool:
    return option is None and context.settings.preset == "auto"


def _with_kernel(level: LevelData, kernel: Kernel) -> LevelData:
    return replace(level, requested=replace(level.requested, kernel=kernel))


def _inherited_warps(context: Context, level: LevelData) -> Values:
    """Few rows cannot learn warps, so they take those of the level below."""
    if context.lower is None or not averaging.has_few_rows(level):
        return {}
    warps = np.asarray(context.lower.params["warps"])
    return {"warps": warps} if warps.any() else {}


def inherited_roughness(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    lower, level = context.lower, candidate.level
    if lower is None or lower.level.noise is not None or lower.inducing is not None:
        return
    if wants(context, level.requested.roughness) and level.shares_inputs(lower.level):
        yield from (replace(candidate, inherited_roughness=s) for s in _ROUGHNESS_SHARES)


def transforms(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    level, asked = candidate.level, candidate.level.requested.output_transform
    is_additive = level.noise is not None and level.noise.any()  # as the user says, in their units
    if asked == "auto" or (_is_open(context, asked) and not is_additive):
        z = level.observed.z[level.good_rows]
        for name in ("none", "log", "sqrt"):
            # Over a narrow range, any transform is as good as linear.
            is_apt = not outside_domain(name, z).any() and z.max() > 1.5 * z.min()
            if is_apt and name != transform_name(level):
                yield replace(candidate, level=prepared(level, name, level.bad_rows))


def transforms_once_warped(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    """A power law needs the logarithm on both sides, and neither shows its worth alone."""
    if "warps" in candidate.free:
        yield from transforms(context, candidate)


def warps(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    level = candidate.level
    if not _is_open(context, level.requested.warp):
        return
    if held := _inherited_warps(context, level):
        yield replace(candidate, held=candidate.held | held)
    elif not _is_ranked_by_evidence(context, level):
        yield replace(candidate, free=candidate.free | {"warps"})


def warps_once_noise_varies(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    """One noise variance for all rows blurs the quiet ones, which are those that show a warp."""
    if "noise_coefs" in candidate.free and "warps" not in {*candidate.free, *candidate.held}:
        yield from warps(context, candidate)


def rougher_kernel(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    """The next rougher one. With few rows, that of the level below instead."""
    level = candidate.level
    if not (level.requested.is_kernel_open and context.settings.preset == "auto"):
        return
    kernel = _ROUGHER.get(level.requested.kernel, level.requested.kernel)
    if context.lower is not None and _is_ranked_by_evidence(context, level):
        kernel = context.lower.level.requested.kernel
    if kernel in _ROUGHER.values() and kernel is not level.requested.kernel:
        yield replace(candidate, level=_with_kernel(level, kernel))


def varying_noise(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    level, lower = candidate.level, context.lower
    is_informed = lower is not None and np.any(lower.params["noise_coefs"])
    can_tell = is_informed or not _is_ranked_by_evidence(context, level)
    if _is_open(context, level.requested.varying_noise) and level.noise is None and can_tell:
        yield replace(candidate, free=candidate.free | {"noise_coefs"})


def nonlinear_link(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    level = candidate.level  # with few rows, both links are averaged over instead
    if level.index and _is_open(context, level.requested.link) and not is_averaged(context, level):
        yield replace(candidate, free=candidate.free | {"link"})


def likeness(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    """Of one input's categories, or of all inputs'. Until it pays, they stay equally far apart."""
    names = {*categories.parameter_names(candidate.level)} - candidate.free
    choices = [{name} for name in sorted(names)] + [names] * (len(names) > 1)
    yield from (replace(candidate, free=candidate.free | own) for own in choices)


def own_roughness(context: Context, candidate: Candidate) -> Iterator[Candidate]:
    level = candidate.level
    is_replicated = level.replicates is not None and level.replicates.counts.max() > 1
    can_tell = is_replicated and not (context.is_sparse or _is_ranked_by_evidence(context, level))
    if can_tell and _is_open(context, level.requested.roughness):
        yield replace(candidate, free=candidate.free | {"roughness"})


CHANGES: list[Change] = [
    likeness,
    own_roughness,
    inherited_roughness,
    transforms,
    warps,
    transforms_once_warped,
    rougher_kernel,
    rougher_kernel,
    nonlinear_link,
    varying_noise,
    warps_once_noise_varies,
]
