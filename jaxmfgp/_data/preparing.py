"""The one way from the user's units and rows to the model's.

Outputs go through any transform here, and with them all that is stated in their units: known
noises, gradients and priors.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmfgp._data.level import Priors
from jaxmfgp._data.level_data import LevelData, Replicates
from jaxmfgp._data.options import Settings
from jaxmfgp._data.screening import failure_codes
from jaxmfgp._math.output_transforms import ROUND_OFF, OutputTransform


def prepared(
    level: LevelData,
    transform: str,
    outliers: Sequence[int] = (),
    kept: OutputTransform | None = None,
) -> LevelData:
    """Leave out the outliers, transform the outputs, and merge replicates if the level does so.

    The transform is suited to the outputs, unless parameters that were fitted under one are `kept`.
    """
    observed = level.observed
    if transform == "none" and not observed.merges_replicates and not outliers:
        return observed
    good = np.delete(np.arange(len(observed)), outliers)
    left_out = tuple(sorted(map(int, outliers)))
    result = replace(observed.take(good), source=observed, outliers=left_out)
    is_merged = observed.merges_replicates and observed.gradients is None  # each row keeps its own
    weights = np.ones(len(good))
    if is_merged and observed.has_copied_rows:  # as replicates, they would prove there is no noise
        weights /= np.bincount(observed.copies)[observed.copies[good]]
    if transform != "none":
        result = _transformed(result, transform, weights, kept)
    return _merged(result, observed.repeats[good], weights) if is_merged else result


def rows_with_codes(level: LevelData, settings: Settings) -> list[int]:
    """The observed rows that a fit leaves out at once, for a code in an output or a derivative."""
    level = level.observed
    if not settings.finds_bad_rows(level.options):
        return []
    columns = [level.z] if level.gradients is None else [level.z, *level.gradients.values.T]
    rows = np.unique(np.concatenate([*map(failure_codes, columns)])).tolist()
    if rows and len(level) - len(rows) < level.fewest_rows:
        raise ValueError(
            f"Level {level.index} has only {len(level) - len(rows)} rows without a code for "
            f"failure, such as {level.z[rows[0]]:g} in row {rows[0]}, and needs "
            f"{level.fewest_rows}. Add rows or, if that is no code, pass robust=False."
        )
    return rows


def transform_name(level: LevelData) -> str:
    return "none" if level.transform is None else level.transform.name


def outside_domain(transform: str, z: np.ndarray) -> np.ndarray:
    is_negative = z < -ROUND_OFF * (1.0 if transform == "logit" else np.abs(z).max(initial=0))
    outside = {"log": z <= 0, "sqrt": is_negative, "logit": is_negative | (z > 1 + ROUND_OFF)}
    return outside.get(transform, np.zeros(len(z), bool))


def _transformed(
    level: LevelData, name: str, weights: np.ndarray, kept: OutputTransform | None
) -> LevelData:
    if (outside := outside_domain(name, level.z)).any():
        remedy = "correct it, or fit with output_transform='auto'"
        if name == "logit":
            remedy = "pass shares from 0 to 1, so divide percentages by 100"
        raise ValueError(
            f"Row {level.good_rows[outside.argmax()]} of level {level.index} has the output "
            f"{level.z[outside.argmax()]:g}, which has no {name}; {remedy}."
        )
    transform, z = (kept or OutputTransform.suited_to(name, level.z)).kept_for(level.z)
    slopes = transform.slope(z)
    is_noisy = level.noise is not None and level.noise.any()
    counts = weights if level.gradients is None else np.bincount(level.row_of_each)
    return replace(
        level,
        gradients=level.gradients and level.gradients.scaled(slopes),
        z=transform.forward(z),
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
    return replace(level, x=level.x[first], z=means, replicates=replicates)


def priors_in_model_units(level: LevelData) -> Priors:
    """The user's priors, with the amplitude and the noise on the scale of the modelled outputs.

    A transform has another slope at each output. A noise is small, so it goes by the slope at the
    median output. An amplitude is not, so it keeps its ratio to the outputs' spread.
    """
    given, transform = level.priors, level.transform
    if transform is None:
        return given
    outputs = np.asarray(transform.inverse(level.z))
    slope = float(np.median(transform.slope(outputs)))
    spreads = level.z.std() / outputs.std() if np.ptp(level.z) and outputs.std() else slope
    return replace(
        given,
        amplitude=given.amplitude and given.amplitude * spreads,
        noise_sd=given.noise_sd and given.noise_sd * slope,
    )


def rho_in_model_units(level: LevelData, parent: LevelData, parent_means: np.ndarray) -> float:
    """What a rho of 1 in the user's units becomes between two levels' modelled outputs.

    It is the median of that over the level's rows, at which the parent has these modelled means.
    """
    slopes = np.ones(len(level))
    if level.transform is not None:
        slopes *= level.transform.slope(np.asarray(level.transform.inverse(level.z)))
    if parent.transform is not None:
        slopes *= parent.transform.inverse_slope(parent_means)
    return float(np.median(slopes)) or 1.0
