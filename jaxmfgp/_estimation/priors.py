"""The priors that a level's parameters are averaged under: the user's, or from the data."""

from typing import Any

import numpy as np

from jaxmfgp._estimation.space import Space


def normal_prior(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The prior's mean and standard deviation in the space's coordinates; 0 where pinned."""
    level = space.level
    given = {name: value for name, value in vars(level.priors).items() if value is not None}
    priors = _defaults(space) | given
    mean = space.flat(
        np.log(priors["length_scale"] / level.span),
        2 * np.log(priors["amplitude"] / level.spread),
        2 * np.log(priors["noise_sd"] / level.spread),
        priors["rho"] / space.ratio * space.flat_scaling,
    )
    deviation = space.flat(
        priors["length_scale_width"],
        2 * priors["amplitude_width"],
        2 * priors["noise_sd_width"] * (level.noise is None),
        priors["rho_width"] / space.ratio * level.scaling.whitener.any(axis=0),
    )
    return mean, deviation


def _defaults(space: Space) -> dict[str, Any]:
    """Scales from a regression on the level below; `docs/intervals.md` tabulates them."""
    level, (slope, share) = space.level, space.regression
    rho, residual = slope * space.ratio, share * level.spread
    # Noise cannot be told from what the level below leaves uncertain. Where that is most of the
    # residual, the data could never correct a guess of nearly no noise, so the prior narrows.
    inherited = 0.0 if space.below is None else rho**2 * space.below.covariance.diagonal().mean()
    headroom = np.log(residual**2 / max(inherited, 1e-6 * residual**2)) / 2
    noise_width = np.clip(0.3 + 0.5 * headroom, 0.7, 1.5)
    return {
        "length_scale": 0.6 * np.sqrt(len(level.span)) * level.span,
        "length_scale_width": 1.2,
        "amplitude": 1.2 * residual,
        "amplitude_width": 1.3,
        "noise_sd": residual * np.exp(-0.65 * noise_width),
        "noise_sd_width": noise_width,
        "rho": rho,
        "rho_width": min(4 * share * max(abs(slope), 1), 2.0) * space.ratio,
    }
