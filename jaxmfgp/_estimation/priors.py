"""The priors that a level's parameters are averaged under."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfgp._arrays import finite

if TYPE_CHECKING:
    from jaxmfgp._estimation.space import Space


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent priors on a level's parameters. What is left as None follows the data.

    Centres are medians in the user's units. The priors are log-normal, and a width is the standard
    deviation of the natural logarithm; rho's is normal, and its width is in rho's own units.

    Attributes:
        length_scale: one for all inputs, or one for each.
        amplitude: the standard deviation of the level's own process.
        noise_sd: the standard deviation of the noise, where it is estimated.
        rho: the scaling of the level below.
    """

    length_scale: float | Sequence[float] | None = None
    length_scale_width: float | None = None
    amplitude: float | None = None
    amplitude_width: float | None = None
    noise_sd: float | None = None
    noise_sd_width: float | None = None
    rho: float | None = None
    rho_width: float | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if (value := getattr(self, name)) is None:
                continue
            array = finite(f"Priors.{name}", value)
            if array.ndim > (name == "length_scale") or (name != "rho" and (array <= 0).any()):
                raise ValueError(f"Priors.{name} is {value!r}; pass one positive number, or None.")
            plain = float(value) if isinstance(value, numbers.Real) else array.tolist()
            object.__setattr__(self, name, tuple(plain) if isinstance(plain, list) else plain)


def normal_prior(space: "Space") -> tuple[np.ndarray, np.ndarray]:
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


def _defaults(space: "Space") -> dict[str, Any]:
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
