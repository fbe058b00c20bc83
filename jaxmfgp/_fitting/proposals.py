"""The changes that `selection.py` tries, each for one thing that a description leaves undecided."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from jaxmfgp._covariance import categorical, noise
from jaxmfgp._data.preparation import outside_domain, prepared, transform_name
from jaxmfgp._estimation.averaging import has_few_rows
from jaxmfgp._fitting.candidate import Candidate
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math import kernels
from jaxmfgp._math.types import Kernel, Values

Change: TypeAlias = Callable[[Candidate], Iterator[Candidate]]

_ROUGHNESS_SHARES = (0.6, 0.9, 0.99)
_ROUGHER: dict[Kernel, Kernel] = {
    kernels.gaussian: kernels.matern52_product,
    kernels.matern52_product: kernels.matern32_product,
}


def first_candidate(description: Description, parent: FittedLevel | None) -> Candidate:
    """The description as it stands, but with the warps below where it cannot learn its own."""
    candidate = Candidate(description, parent)
    return candidate.holding(_warps_below(candidate) if "warps" in description.free else {})


def is_ranked_by_evidence(description: Description) -> bool:
    """An upper level with few rows would overfit the likelihood, but not the evidence."""
    return bool(description.parents) and description.is_averaged


def likeness(candidate: Candidate) -> Iterator[Candidate]:
    """Learn it for one categorical input, or for all. Until then, categories are equally alike."""
    description = candidate.description
    names = sorted(categorical.parameter_names(description.data) - description.free)
    yield from map(candidate.freeing, names)
    if len(names) > 1:
        yield candidate.freeing(*names)


def roughness(candidate: Candidate) -> Iterator[Candidate]:
    """Learn the level's own roughness, which only replicates can show."""
    description = candidate.description
    can_tell = description.data.has_replicates and not is_ranked_by_evidence(description)
    if can_tell and "roughness" in description.undecided:
        yield candidate.freeing("roughness")


def roughness_below(candidate: Candidate) -> Iterator[Candidate]:
    """Let some of the residuals below pass up at shared inputs."""
    description, parent = candidate
    if parent is None or "roughness below" not in description.undecided:
        return
    if why_no_roughness(parent.estimate.description, description) is None:
        yield from (Candidate(description, parent.with_roughness(s)) for s in _ROUGHNESS_SHARES)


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
            yield candidate.changed(data=prepared(level, name, level.outliers))


def warps(candidate: Candidate) -> Iterator[Candidate]:
    if "warps" not in candidate.description.undecided:
        return
    if inherited := _warps_below(candidate):
        yield candidate.holding(inherited)
    elif not is_ranked_by_evidence(candidate.description):
        yield candidate.freeing("warps")


def transforms_once_warped(candidate: Candidate) -> Iterator[Candidate]:
    """A power law needs the logarithm on both sides, and neither shows its worth alone."""
    if "warps" in candidate.description.free:
        yield from transforms(candidate)


def rougher_kernel(candidate: Candidate) -> Iterator[Candidate]:
    """The next rougher one. With few rows, that of the level below instead."""
    description, parent = candidate
    if "kernel" not in description.undecided:
        return
    present = description.covariance.kernel
    kernel = _ROUGHER.get(present, present)
    if parent is not None and is_ranked_by_evidence(description):
        kernel = parent.estimate.description.covariance.kernel
    if kernel in _ROUGHER.values() and kernel is not present:
        yield candidate.changed(covariance=description.covariance.with_kernel(kernel))


def nonlinear_link(candidate: Candidate) -> Iterator[Candidate]:
    """An averaged level does not choose: `hypotheses.py` mixes its draws over both links."""
    if "link" in candidate.description.undecided and not candidate.description.is_averaged:
        yield candidate.freeing("link")


def varying_noise(candidate: Candidate) -> Iterator[Candidate]:
    """Few rows can show it only where the level below has already found its shape."""
    description, parent = candidate
    is_informed = parent is not None and noise.varies(parent.estimate.params)
    can_tell = is_informed or not is_ranked_by_evidence(description)
    if can_tell and "noise_coefs" in description.undecided:
        yield candidate.freeing("noise_coefs")


def warps_once_noise_varies(candidate: Candidate) -> Iterator[Candidate]:
    """One noise variance for all rows blurs the quiet ones, which are those that show a warp."""
    free, held = candidate.description.free, candidate.description.held
    if "noise_coefs" in free and "warps" not in {*free, *held}:
        yield from warps(candidate)


CHANGES: list[Change] = [
    likeness,
    roughness,
    roughness_below,
    transforms,
    warps,
    transforms_once_warped,
    rougher_kernel,
    rougher_kernel,
    nonlinear_link,
    varying_noise,
    warps_once_noise_varies,
]


def _warps_below(candidate: Candidate) -> Values:
    """Few rows cannot learn warps, so they take those of the level below, if it has any."""
    description, parent = candidate
    if parent is None or not has_few_rows(description.data):
        return {}
    strengths = np.asarray(parent.estimate.params.get("warps", 0.0))
    return {"warps": strengths} if strengths.any() else {}
