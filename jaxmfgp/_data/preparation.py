"""From a level's observations to the rows that are modelled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.rows import Replicates
from jaxmfgp._math.output_transforms import OutputTransform


def prepared(level: LevelData, transform: str, outliers: Sequence[int] = ()) -> LevelData:
    """Leave out the outliers, transform the outputs, and merge replicates if the level does so."""
    observed = level.observed
    if transform == "none" and not observed.merges_replicates and not outliers:
        return observed
    good = np.delete(np.arange(len(observed)), outliers)
    left_out = tuple(sorted(map(int, outliers)))
    result = replace(
        observed.take(good), source=observed, outliers=left_out, sites=np.arange(len(good))
    )
    is_merged = observed.merges_replicates and (observed.noise is None or observed.always_merges)
    is_merged &= observed.gradients is None  # each row keeps its own
    weights = np.ones(len(good))
    if is_merged and observed.has_copied_rows:  # as replicates, they would prove there is no noise
        weights /= np.bincount(observed.copies)[observed.copies[good]]
    if transform != "none":
        result = _transformed(result, transform, weights)
    return _merged(result, observed.repeats[good], weights) if is_merged else result


def transform_name(level: LevelData) -> str:
    return "none" if level.transform is None else level.transform.name


def outside_domain(transform: str, z: np.ndarray) -> np.ndarray:
    outside = {"log": z <= 0, "sqrt": z < 0, "logit": (z < 0) | (z > 1)}
    return outside.get(transform, np.zeros(len(z), bool))


def _transformed(level: LevelData, name: str, weights: np.ndarray) -> LevelData:
    if (outside := outside_domain(name, level.z)).any():
        remedy = "correct it, or fit with output_transform='auto'"
        if name == "logit":
            remedy = "pass shares from 0 to 1, so divide percentages by 100"
        raise ValueError(
            f"Row {level.good_rows[outside.argmax()]} of level {level.index} has the output "
            f"{level.z[outside.argmax()]:g}, which has no {name}; {remedy}."
        )
    transform = OutputTransform.suited_to(name, level.z)
    slopes = transform.slope(level.z)
    is_noisy = level.noise is not None and level.noise.any()
    counts = weights if level.gradients is None else np.bincount(level.row_of_each)
    return replace(
        level,
        gradients=level.gradients and level.gradients.scaled(slopes),
        z=transform.forward(level.z),
        noise=level.known_noise * slopes**2 if is_noisy else level.noise,
        transform=transform,
        log_jacobian=float(counts @ np.log(slopes)),
    )


def _merged(level: LevelData, repeats: np.ndarray, weights: np.ndarray) -> LevelData:
    """Each input's mean and scatter. Rows with unequal given noise are weighted by precision."""
    _, first, sites = np.unique(repeats, True, True)
    counts = np.bincount(sites, weights)
    if level.noise is not None and level.noise.ndim:
        variances = level.noise + (1e-50 * level.spread) ** 2  # rows with noise 0 take all weight
        typical = counts / np.bincount(sites, weights / variances)
        ratios = typical[sites] / variances
        # The rows' density is then that of rows with the typical noise, times a constant.
        constant = float(weights @ np.log(ratios)) / 2
        noise = np.where(np.bincount(sites, level.noise == 0) > 0, 0.0, typical)
        level = replace(level, noise=noise, log_jacobian=level.log_jacobian + constant)
        weights = weights * ratios
    means = np.bincount(sites, weights * level.z) / counts
    scatter = np.bincount(sites, weights * (level.z - means[sites]) ** 2)
    replicates = Replicates(counts.round(6), scatter)
    return replace(level, x=level.x[first], z=means, sites=sites, replicates=replicates)
