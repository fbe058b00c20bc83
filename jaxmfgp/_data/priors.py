"""The priors that a user may set."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields

from jaxmfgp._checks.arrays import finite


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
