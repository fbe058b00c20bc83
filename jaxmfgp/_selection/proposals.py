"""The changes that `selection.py` tries, each for one thing that a description leaves undecided."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from jaxmfgp._covariance import categorical, noise
from jaxmfgp._covariance.stationary import KERNEL_CHOICES
from jaxmfgp._covariance.warp import logarithms
from jaxmfgp._data.options import AUTOMATIC_TRANSFORMS
from jaxmfgp._data.preparing import outside_domain, prepared, transform_name
from jaxmfgp._fitting.description import Description
from jaxmfgp._fitting.fitted_level import FittedLevel
from jaxmfgp._math import kernels

Change: TypeAlias = Callable[[Description], Iterator[Description]]

_ROUGHNESS_SHARES = (0.6, 0.9, 0.99)
# The share of the range of the level below that a level's rows must span, for its own transform.
_SPANNED = 0.7
# What that transform must gain in a regression on the level below, to be worth sampling.
_REGRESSION_GAIN = 3.0


def likeness(candidate: Description) -> Iterator[Description]:
    """Learn how similar the categories are, for one categorical input or for all of them.

    Until then, all categories count as equally similar.
    """
    names = sorted(categorical.parameter_names(candidate.data) - candidate.free)
    yield from map(candidate.freeing, names)
    if len(names) > 1:
        yield candidate.freeing(*names)


def roughness(candidate: Description) -> Iterator[Description]:
    """Learn the level's own roughness, which only replicates can show."""
    can_tell = candidate.data.has_replicates and not candidate.is_only_sampled
    if can_tell and "roughness" in candidate.undecided:
        yield candidate.freeing("roughness")


def roughness_below(candidate: Description) -> Iterator[Description]:
    """Let some of the residuals below pass up at shared inputs."""

    def can_pass_up(parent: FittedLevel) -> bool:
        is_asked = candidate.data.options.roughness is not None
        if not is_asked and noise.is_negligible(parent.data, parent.draws):
            return False
        return parent.description.why_no_roughness(candidate) is None

    if "roughness below" not in candidate.undecided:
        return
    rough = [*filter(can_pass_up, candidate.parents)]
    for share in _ROUGHNESS_SHARES if rough else ():
        changed = (lv.with_roughness(share) if lv in rough else lv for lv in candidate.parents)
        yield replace(candidate, parents=tuple(changed))


def transforms(candidate: Description) -> Iterator[Description]:
    level = candidate.data
    if "output_transform" not in candidate.undecided:
        return
    z = level.good_outputs
    further = AUTOMATIC_TRANSFORMS.get(level.options.output_transform, ())
    for name in ("none", "log", "sqrt", *further):
        # Over a narrow range, a power is as good as linear.
        is_idle = name in ("log", "sqrt") and z.max() <= 1.5 * z.min()
        is_apt = not is_idle and not outside_domain(name, z).any()
        if is_apt and name != transform_name(level):
            changed = replace(candidate, data=prepared(level, name, level.outliers))
            if _suits_level_below(changed, candidate):
                yield changed


def _suits_level_below(changed: Description, present: Description) -> bool:
    """Whether a transform is safe to try, given that of the level below.

    The same transform at both levels, or none above, keeps the levels in proportion. Another makes
    this level, say, the exponential of the one below, which explodes past the values that its rows
    have seen. So they must span most of those values.
    """
    parents, name = changed.parents, transform_name(changed.data)
    if name == "none" or all(transform_name(parent.data) == name for parent in parents):
        return True
    moments = changed.below(plugin=not changed.is_averaged).moments
    for parent, below in zip(parents, moments, strict=True):
        if np.ptp(np.asarray(below.mean)) < _SPANNED * np.ptp(parent.data.z):
            return False
    return not changed.is_only_sampled or changed.regression_gain(over=present) > _REGRESSION_GAIN


def warps(candidate: Description) -> Iterator[Description]:
    is_open = "warp" in candidate.undecided and "warps" not in candidate.held
    if is_open and _can_afford(candidate, per_input=1):
        yield candidate.freeing("warps")


def no_logarithms(candidate: Description) -> Iterator[Description]:
    """Take inputs over decades as they are, where few rows have started from their logarithms."""
    level, warp = candidate.data, candidate.covariance.stationary.warp
    if warp is not None and warp.assumed_logarithms(level):
        yield candidate.holding({"warps": logarithms(level, level.logarithmic)})


def _can_afford(candidate: Description, per_input: int) -> bool:
    """Whether a search may free so many more parameters.

    With the length scales they must be fewer than the rows, or `selection.py` prices them out.
    """
    level = candidate.data
    count = (per_input + 1) * level.varies.sum()
    return not candidate.is_only_sampled and bool(count < len(level.observed))


def transforms_once_warped(candidate: Description) -> Iterator[Description]:
    """Try transforms again once the inputs are warped.

    A power law is simple only in the logarithms of both inputs and output, so neither pays alone.
    """
    if "warps" in candidate.free:
        yield from transforms(candidate)


def rougher_kernel(candidate: Description) -> Iterator[Description]:
    """The next of the Gaussian, Matern 5/2 and Matern 3/2 kernels."""
    if (index := _kernel_index(candidate)) is not None and index + 1 < len(KERNEL_CHOICES):
        yield candidate.holding({"kernel_index": np.array(index + 1.0)})


def smoother_kernel(candidate: Description) -> Iterator[Description]:
    """Go back to a smoother kernel after a warp or a transform.

    What looked rough may have been a steep end of the response, which they have evened out.
    """
    is_evened = "warps" in candidate.free or candidate.data.transform is not None
    if is_evened and (index := _kernel_index(candidate)):
        yield candidate.holding({"kernel_index": np.array(index - 1.0)})


def product_kernel(candidate: Description) -> Iterator[Description]:
    """Try the product of Matern kernels, which suits kinks along the axes.

    It has to be compiled apart, so only a level that has already proved rough tries it.
    """
    if candidate.is_differentiated:  # its derivatives compile slowly, one input at a time
        return
    if _kernel_index(candidate) and len(candidate.data.span) > 1:
        covariance = candidate.covariance.with_kernel(kernels.matern32_product)
        yield replace(candidate, covariance=covariance)


def _kernel_index(candidate: Description) -> int | None:
    """None where the kernel is given, or where the sampler averages over it."""
    if "kernel" not in candidate.undecided or candidate.is_only_sampled:
        return None
    return int(candidate.held.get("kernel_index", 0))


def nonlinear_link(candidate: Description) -> Iterator[Description]:
    if "link" in candidate.undecided and not candidate.is_averaged:
        yield candidate.freeing("link")


def varying_noise(candidate: Description) -> Iterator[Description]:
    if "varying_noise" in candidate.undecided and _can_afford(candidate, per_input=2):
        yield candidate.freeing("noise_coefs")


def warps_once_noise_varies(candidate: Description) -> Iterator[Description]:
    """Try warps again once the noise varies.

    A constant noise hides the detail in the least noisy rows, and only they can show a warp.
    """
    if "noise_coefs" in candidate.free and "warps" not in {*candidate.free, *candidate.held}:
        yield from warps(candidate)


CHANGES: list[Change] = [
    likeness,
    roughness,
    roughness_below,
    rougher_kernel,
    rougher_kernel,
    transforms,
    warps,
    no_logarithms,
    transforms_once_warped,
    smoother_kernel,
    smoother_kernel,
    product_kernel,
    nonlinear_link,
    varying_noise,
    warps_once_noise_varies,
]
