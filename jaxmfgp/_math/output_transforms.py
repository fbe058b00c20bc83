"""Transforms of a level's outputs. NumPy in gives NumPy out."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import jax
import numpy as np

from jaxmfgp._math.types import Array

# Past this multiple of the largest output, the logarithm goes on as its tangent. The data is not
# touched, but a wide or extrapolated prediction then stays finite.
_REACH = 100.0
ROUND_OFF = 1e-12  # an output so near a bound, as a share of the outputs' size, is on it
IN_WORDS = {"log": "logarithm", "sqrt": "square root", "logit": "logit"}
IN_WORDS |= {"log_above": "upper half's logarithm", "log_below": "lower half's logarithm"}
IN_WORDS |= {"shifted_log": "shifted logarithm", "reflected_log": "reflected logarithm"}
_SIDES = {"log_above": 1.0, "log_below": -1.0, "shifted_log": 1.0, "reflected_log": -1.0}
_NOISE_NODES, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OutputTransform:
    """The scale on which a level is Gaussian: "log", "sqrt" or "logit".

    `constant` is where "log" turns linear. For the others, it is how far the bounds of the outputs
    are moved outwards, so that an output on a bound has a finite value and slope.
    """

    name: str = field(metadata={"static": True})
    constant: Any

    @staticmethod
    def of(name: str, constant: Any) -> "OutputTransform":
        kind, shape = (OneSidedLog, (3,)) if name in _SIDES else (OutputTransform, ())
        return kind(name, np.reshape(constant, shape))

    @classmethod
    def suited_to(cls, name: str, z: np.ndarray) -> "OutputTransform":
        if name in ("shifted_log", "reflected_log"):
            best = z[(_SIDES[name] * z).argmin()]
            middle, worst = np.median(np.abs(z - best)), np.ptp(z) or 1.0
            # The best, the median and the worst output are then evenly spaced (Stedinger, 1980).
            scale = max(middle**2 / max(worst - 2 * middle, 0.01 * worst), 1e-6 * worst)
            return cls.of(name, [best, scale, worst / scale])
        if name in _SIDES:
            beyond = _SIDES[name] * (z - np.median(z))
            usual = np.median(beyond[beyond > 0]) if (beyond > 0).any() else 0.0
            scale = max(-beyond.min(), 1e-3 * usual) or 1.0  # the better half may all be equal
            return cls.of(name, [np.median(z), scale, beyond.max() / scale])
        if name == "log":
            return cls(name, np.array(np.log(_REACH * z.max())))
        gaps = _gaps(name, z)
        return cls(name, np.array(0.0 if gaps.all() else _half_of_least(gaps)))

    def kept_for(self, z: np.ndarray) -> tuple["OutputTransform", np.ndarray]:
        """The transform and the outputs, where it was made for only some of them.

        It moves only if the logarithm cannot reach them. An output on a bound for which it left no
        room is moved inside instead, halfway to the nearest other.
        """
        if self.name == "log":
            return (self if np.log(z.max()) < self.constant else self.suited_to("log", z)), z
        gaps = _gaps(self.name, z)
        room = 0.0 if self.constant or gaps.all() else _half_of_least(gaps)
        return self, z.clip(room, 1 - room if self.name == "logit" else None)

    def forward(self, z: np.ndarray) -> np.ndarray:
        """For outputs within the data's range."""
        if self.name == "logit":
            return np.log(z + self.constant) - np.log(1 - z + self.constant)
        return np.log(z) if self.name == "log" else np.sqrt(z + self.constant)

    def forward_limits(self, limits: np.ndarray) -> np.ndarray:
        """A (lower, upper) pair on this scale. An end that no output can pass becomes infinite."""
        most = 1.0 if self.name == "logit" else np.inf
        lower, upper = self.forward(limits.clip(1e-300, np.nextafter(most, 0)))
        return np.array(
            [lower if limits[0] > 0 else -np.inf, upper if limits[1] < most else np.inf]
        )

    def slope(self, z: np.ndarray) -> np.ndarray:
        """The derivative of `forward`."""
        if self.name == "logit":
            return 1 / (z + self.constant) + 1 / (1 - z + self.constant)
        return 1 / z if self.name == "log" else 0.5 / self.forward(z)

    def inverse(self, w: Array) -> Array:
        xp = w.__array_namespace__()
        if self.name == "log":
            below = xp.minimum(w, self.constant)
            return xp.exp(below) * (1 + (w - below))
        if self.name == "logit":
            share = xp.exp(-xp.logaddexp(0.0, -w))
            return xp.clip(share * (1 + 2 * self.constant) - self.constant, 0.0, 1.0)
        return xp.maximum(xp.maximum(w, 0.0) ** 2 - self.constant, 0.0)

    def inverse_slope(self, w: Array) -> Array:
        """The derivative of `inverse`, which is 0 where that stays on a bound."""
        xp = w.__array_namespace__()
        if self.name == "log":
            return xp.exp(xp.minimum(w, self.constant))
        z = self.inverse(w)
        if self.name == "logit":
            slope = (z + self.constant) * (1 - z + self.constant) / (1 + 2 * self.constant)
            return xp.where((z > 0) & (z < 1), slope, 0.0)
        return xp.where(z > 0, 2 * w, 0.0)

    def expected(self, latent: Array, noise_variance: Array) -> Array:
        """The mean output, in the user's units, at a known latent value."""
        deviation = (noise_variance + 1e-300) ** 0.5
        pairs = zip(_NOISE_NODES, _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum(), strict=True)
        return reduce(add, (w * self.inverse(latent + node * deviation) for node, w in pairs))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneSidedLog(OutputTransform):
    """Leaves the outputs on one side of their median as they are, and pulls in the others.

    A search for a minimum has no use for the detail of large values, and a few of those would
    otherwise rule the fit. "log_above" turns a distance of u scales above the median into
    log(1 + u) scales, and "log_below" mirrors that.

    "shifted_log" and "reflected_log" do the same from the best output on, and so are smooth.

    `constant` holds the output at which the logarithm starts; the scale, which for the median is
    its distance from the best output; and the worst output's u, past which the logarithm goes on
    as its tangent.
    """

    def kept_for(self, z: np.ndarray) -> tuple[OutputTransform, np.ndarray]:
        return self, z

    def forward(self, z: np.ndarray) -> np.ndarray:
        (_, scale, most), u = self.constant, self._distance(z)
        curved = np.log1p(u.clip(0, most)) + u.clip(None, 0) + (u - most).clip(0) / (1 + most)
        return self.constant[0] + _SIDES[self.name] * scale * curved

    def forward_limits(self, limits: np.ndarray) -> np.ndarray:
        return self.forward(limits)

    def slope(self, z: np.ndarray) -> np.ndarray:
        return 1 / (1 + self._distance(z).clip(0, self.constant[2]))

    def inverse(self, w: Array) -> Array:
        u, slope = self._distance(w), self.inverse_slope(w)
        straightened = slope - 1 + slope * (u - w.__array_namespace__().log(slope))
        return self.constant[0] + _SIDES[self.name] * self.constant[1] * straightened

    def inverse_slope(self, w: Array) -> Array:
        xp = w.__array_namespace__()
        return xp.exp(xp.clip(self._distance(w), 0.0, xp.log1p(self.constant[2])))

    def _distance(self, values: Any) -> Any:
        return _SIDES[self.name] * (values - self.constant[0]) / self.constant[1]


def _gaps(name: str, z: np.ndarray) -> np.ndarray:
    """Each output's distance from the nearest bound."""
    gaps, size = (z, z.max()) if name == "sqrt" else (np.minimum(z, 1 - z), 1.0)
    # Tiny outputs are exact where none is on a bound, as small probabilities are. Near 1 none are.
    is_rounded = (gaps <= 0).any() | (z > 0.5 * size)
    return np.where((gaps < ROUND_OFF * size) & is_rounded, 0.0, gaps)


def _half_of_least(gaps: np.ndarray) -> float:
    return gaps[gaps > 0].min() / 2 if gaps.any() else 0.5
