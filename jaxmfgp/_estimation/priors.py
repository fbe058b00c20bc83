"""The priors that a level's parameters are averaged under."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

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
    level, priors = space.level, space.level.priors
    slope, residual = space.regression
    length_scale = np.sqrt(len(level.span)) * T["ls"]
    if priors.length_scale is not None:
        length_scale = np.asarray(priors.length_scale) / level.span
    amplitude = residual * T["amp"] if priors.amplitude is None else priors.amplitude / level.spread
    noise_sd = residual * T["noise"] if priors.noise_sd is None else priors.noise_sd / level.spread
    rho = slope if priors.rho is None else priors.rho / space.ratio
    rho_width = min(T["rho"] * residual * max(abs(slope), 1), 2.0)
    if priors.rho_width is not None:
        rho_width = priors.rho_width / space.ratio
    mean = space.flat(
        np.log(length_scale), 2 * np.log(amplitude), 2 * np.log(noise_sd), rho * space.flat_scaling
    )
    deviation = space.flat(
        priors.length_scale_width or T["lsw"],
        2 * (priors.amplitude_width or T["ampw"]),
        2 * (priors.noise_sd_width or T["noisew"]) * (level.noise is None),
        rho_width * level.scaling.whitener.any(axis=0),
    )
    return mean, deviation


T = dict(ls=0.5, amp=1.0, noise=0.5, rho=4.0, lsw=1.2, ampw=1.5, noisew=1.5)
