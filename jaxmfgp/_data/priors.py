"""The priors that a user may set."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from jaxmfgp._checks.arrays import finite
from jaxmfgp._checks.labels import per_input


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent priors on a level's parameters. What is left as None follows the data.

    Each has a centre, which is its median in the user's units, and a width. The priors are
    log-normal, so a width is the standard deviation of the natural logarithm: 0.7 means "within a
    factor of about 2". Only rho's prior is normal, and its width is in rho's own units.

    Attributes:
        length_scale: one for all inputs, or one for each: in order, or by name in a Series or dict.
        length_scale_width: the width of that prior.
        amplitude: the standard deviation of the level's own process, in the units of its outputs.
        amplitude_width: the width of that prior.
        noise_sd: the standard deviation of the noise, where it is estimated.
        noise_sd_width: the width of that prior.
        rho: the factor that scales the level below.
        rho_width: the standard deviation of that prior.

    Raises:
        ValueError: an entry is not finite or, except for rho, not positive.

    >>> import jaxmfgp as mf
    >>> low, high = mf.problems.sine.sample((80, 10), seed=1)
    >>> priors = mf.Priors(noise_sd=0.1, noise_sd_width=0.05)  # nearly known
    >>> model = mf.fit([low, mf.Level(*high, priors=priors)])
    >>> round(model.predict([1.0]).noise_variance ** 0.5, 2)
    0.1
    """

    length_scale: float | Sequence[float] | Mapping[str, float] | None = None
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
            labelled = getattr(value, "labelled", value)
            value = list(value.values()) if isinstance(value, Mapping) else value
            array = finite(f"Priors.{name}", value)
            if array.ndim > (name == "length_scale") or (name != "rho" and (array <= 0).any()):
                raise ValueError(f"Priors.{name} is {value!r}; pass one positive number, or None.")
            plain = float(value) if isinstance(value, numbers.Real) else array.tolist()
            own: Any = tuple(plain) if isinstance(plain, list) else plain
            if array.ndim and hasattr(labelled, "keys"):
                own = _Labelled(own)
                own.labelled = labelled.copy() if hasattr(labelled, "copy") else labelled
            object.__setattr__(self, name, own)


class _Labelled(tuple[float, ...]):
    """Length scales that remember the Series or mapping that they came from."""

    labelled: Any


def in_order(priors: Any, inputs: Sequence[str] | None) -> Any:
    """The priors, with labelled length scales put in the order of these inputs."""
    if not isinstance(scales := getattr(priors, "length_scale", None), _Labelled):
        return priors
    ordered = per_input("Priors.length_scale", scales.labelled, inputs)
    return replace(priors, length_scale=tuple(ordered))
