"""The changes that `selection.py` tries, each for one thing that a description leaves undecided."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from jaxmfgp._covariance import categorical, noise
from jaxmfgp._covariance.stationary import KERNEL_CHOICES
from jaxmfgp._data.level_data import outside_domain, prepared, transform_name
from jaxmfgp._estimation.averaging import has_few_rows
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math import kernels
from jaxmfgp._math.types import Values

Change: TypeAlias = Callable[[Candidate], Iterator[Candidate]]

_ROUGHNESS_SHARES = (0.6, 0.9, 0.99)
# The share of the range of the level below that a level's rows must span, for its own transform.
_SPANNED = 0.7
# What that transform must gain in a regression on the level below, to be worth sampling.
_REGRESSION_GAIN = 3.0


def first_candidate(description: Description, parents: tuple[FittedLevel, ...]) -> Candidate:
    """The description as it stands, but with the warps below where it cannot learn its own."""
    candidate = Candidate(description, parents)
    if not parents or not has_few_rows(description.data):
        return candidate
    return candidate.holding(_warps_below(candidate))


def likeness(candidate: Candidate) -> Iterator[Candidate]:
    """Learn how similar the categories are, for one categorical input or for all of them.

    Until then, all categories count as equally similar.
    """
    description = candidate.description
    names = sorted(categorical.parameter_names(description.data) - description.free)
    yield from map(candidate.freeing, names)
    if len(names) > 1:
        yield candidate.freeing(*names)


def roughness(candidate: Candidate) -> Iterator[Candidate]:
    """Learn the level's own roughness, which only replicates can show."""
    description = candidate.description
    can_tell = description.data.has_replicates and not description.is_ranked_by_evidence
    if can_tell and "roughness" in description.undecided:
        yield candidate.freeing("roughness")


def roughness_below(candidate: Candidate) -> Iterator[Candidate]:
    """Let some of the residuals below pass up at shared inputs."""
    description, parents = candidate

    def can_pass_up(parent: FittedLevel) -> bool:
        is_asked = description.data.requested.roughness is not None
        if not is_asked and noise.is_negligible(parent.data, parent.estimate.draws):
            return False
        return why_no_roughness(parent.estimate.description, description) is None

    rough = [*filter(can_pass_up, parents)] if "roughness below" in description.undecided else []
    for share in _ROUGHNESS_SHARES if rough else ():
        changed = (lv.with_roughness(share) if lv in rough else lv for lv in parents)
        yield Candidate(description, tuple(changed))


def why_no_roughness(lower: Description, upper: Description) -> str | None:
    if lower.data.noise is not None:
        return "it is a share of the estimated noise below, and that noise is given"
    if not lower.solver.keeps_rows:
        return f"inducing points keep no single row of level {lower.data.index}"
    if not upper.data.shares_inputs(lower.data):
        return "it shares no input with the level below"
    return None


def transforms(candidate: Candidate) -> Iterator[Candidate]:
    level = candidate.description.data
    if "transform" not in candidate.description.undecided:
        return
    z = level.observed.z[level.good_rows]
    for name in ("none", "log", "sqrt"):
        # Over a narrow range, any transform is as good as linear.
        is_apt = not outside_domain(name, z).any() and z.max() > 1.5 * z.min()
        if is_apt and name != transform_name(level):
            changed = candidate.changed(data=prepared(level, name, level.outliers))
            if _suits_level_below(changed, candidate):
                yield changed


def _suits_level_below(changed: Candidate, present: Candidate) -> bool:
    """Whether a transform is safe to try, given that of the level below.

    The same transform at both levels, or none above, keeps the levels in proportion. Another makes
    this level, say, the exponential of the one below, which explodes past the values that its rows
    have seen. So they must span most of those values.
    """
    (description, parents), name = changed, transform_name(changed.description.data)
    if name == "none" or all(transform_name(parent.data) == name for parent in parents):
        return True
    new, old = (each.problem(plugin=not description.is_averaged) for each in (changed, present))
    for parent, below in zip(parents, new.below, strict=True):
        if np.ptp(np.asarray(below.mean)) < _SPANNED * np.ptp(parent.data.z):
            return False
    gain = len(new.level) * np.log(old.residual_sd / new.residual_sd)
    gain += new.level.log_jacobian - old.level.log_jacobian
    return not description.is_ranked_by_evidence or gain > _REGRESSION_GAIN


def warps(candidate: Candidate) -> Iterator[Candidate]:
    description = candidate.description
    is_open = "warps" in description.undecided and "warps" not in description.held
    if is_open and _can_afford(description, per_input=1):
        yield candidate.freeing("warps")


def _can_afford(description: Description, per_input: int) -> bool:
    """Whether a search may free so many more parameters.

    With the length scales they must be fewer than the rows, or `selection.py` prices them out.
    """
    level = description.data
    count = (per_input + 1) * level.varies.sum()
    return not description.is_ranked_by_evidence and bool(count < len(level.observed))


def transforms_once_warped(candidate: Candidate) -> Iterator[Candidate]:
    """Try transforms again once the inputs are warped.

    A power law is simple only in the logarithms of both inputs and output, so neither pays alone.
    """
    if "warps" in candidate.description.free:
        yield from transforms(candidate)


def rougher_kernel(candidate: Candidate) -> Iterator[Candidate]:
    """The next of the Gaussian, Matern 5/2 and Matern 3/2 kernels."""
    if (index := _kernel_index(candidate)) is not None and index + 1 < len(KERNEL_CHOICES):
        yield candidate.holding({"kernel_index": np.array(index + 1.0)})


def smoother_kernel(candidate: Candidate) -> Iterator[Candidate]:
    """Go back to a smoother kernel after a warp or a transform.

    What looked rough may have been a steep end of the response, which they have evened out.
    """
    description = candidate.description
    is_evened = "warps" in description.free or description.data.transform is not None
    if is_evened and (index := _kernel_index(candidate)):
        yield candidate.holding({"kernel_index": np.array(index - 1.0)})


def product_kernel(candidate: Candidate) -> Iterator[Candidate]:
    """Try the product of Matern kernels, which suits kinks along the axes.

    It has to be compiled apart, so only a level that has already proved rough tries it.
    """
    description = candidate.description
    if description.is_differentiated:  # its derivatives compile slowly, one input at a time
        return
    if _kernel_index(candidate) and len(description.data.span) > 1:
        covariance = description.covariance.with_kernel(kernels.matern32_product)
        yield candidate.changed(covariance=covariance)


def _kernel_index(candidate: Candidate) -> int | None:
    """None where the kernel is given, or where the sampler averages over it."""
    description = candidate.description
    if "kernel" not in description.undecided or description.is_ranked_by_evidence:
        return None
    return int(description.held.get("kernel_index", 0))


def nonlinear_link(candidate: Candidate) -> Iterator[Candidate]:
    if "link" in candidate.description.undecided and not candidate.description.is_averaged:
        yield candidate.freeing("link")


def varying_noise(candidate: Candidate) -> Iterator[Candidate]:
    description = candidate.description
    if "noise_coefs" in description.undecided and _can_afford(description, per_input=2):
        yield candidate.freeing("noise_coefs")


def warps_once_noise_varies(candidate: Candidate) -> Iterator[Candidate]:
    """Try warps again once the noise varies.

    A constant noise hides the detail in the least noisy rows, and only they can show a warp.
    """
    free, held = candidate.description.free, candidate.description.held
    if "noise_coefs" in free and "warps" not in {*free, *held}:
        yield from warps(candidate)


CHANGES: list[Change] = [
    likeness,
    roughness,
    roughness_below,
    rougher_kernel,
    rougher_kernel,
    transforms,
    warps,
    transforms_once_warped,
    smoother_kernel,
    smoother_kernel,
    product_kernel,
    nonlinear_link,
    varying_noise,
    warps_once_noise_varies,
]


def _warps_below(candidate: Candidate) -> Values:
    """Few rows cannot learn warps, so they take those of the level below, if it has any."""
    if "warps" not in candidate.description.free | candidate.description.undecided:
        return {}
    strengths = np.asarray(candidate.inherited().get("warps", 0.0))
    return {"warps": strengths} if strengths.any() else {}
