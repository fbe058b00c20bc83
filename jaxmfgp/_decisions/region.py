"""The inputs that a search may try: a box, in which some take only certain values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxmfgp._checks.arrays import box
from jaxmfgp._checks.labels import per_input, shares_names
from jaxmfgp._data import categories
from jaxmfgp._data.names import Names


@dataclass(frozen=True, eq=False)
class Region:
    lower: np.ndarray
    upper: np.ndarray
    codes: Mapping[int, np.ndarray]  # those allowed, for each categorical input
    integers: list[int]

    @classmethod
    def checked(cls, bounds: Any, names: Names, width: int, integers: list[int]) -> "Region":
        """A categorical input has its allowed labels in the place of a pair; by default, all."""
        codes = {}
        if names.categories:
            bounds = _entries(bounds, names, width)
        for i, labels in names.categories.items():
            wanted = labels if bounds[i] is None else np.ravel(np.array(bounds[i], object)).tolist()
            place = f"bounds of input {i}"
            codes[i] = np.unique(categories.codes(wanted or [None], labels, place))
            bounds[i] = codes[i][[0, -1]]
        lower, upper = box(bounds, width, names.inputs)
        lower[integers], upper[integers] = np.ceil(lower[integers]), np.floor(upper[integers])
        if (lower > upper).any():
            raise ValueError(
                f"The bounds of {names.of_input(int((lower > upper).argmax()))} hold no integer; "
                "widen them."
            )
        return cls(lower, upper, codes, integers)

    @classmethod
    def spanned(cls, x: np.ndarray, names: Names, integers: list[int]) -> "Region":
        codes = {i: np.unique(x[:, i]) for i in names.categories}
        return cls(x.min(0), x.max(0), codes, integers)

    @property
    def is_continuous(self) -> bool:
        return not (self.codes or self.integers)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        unit = qmc.Sobol(len(self.lower), rng=rng).random(n)
        x = self.lower + unit * (self.upper - self.lower)
        x[:, self.integers] = np.floor(x + unit)[:, self.integers]
        for i, codes in self.codes.items():
            x[:, i] = codes[(unit[:, i] * len(codes)).astype(int)]
        return x

    def nearest(self, x: np.ndarray) -> np.ndarray:
        x = np.clip(x, self.lower, self.upper)
        x[..., self.integers] = x[..., self.integers].round()
        for i, codes in self.codes.items():
            x[..., i] = codes[np.abs(x[..., i, None] - codes).argmin(-1)]
        return x

    def around(self, point: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """Neighbours of a point, or of n, at all distances.

        About half of them also change a discrete input.
        """
        steps = rng.normal(size=(n, len(self.lower))) * np.geomspace(1e-3, 0.1, n)[:, None]
        x = point + steps * (self.upper - self.lower)
        discrete = [*self.codes, *self.integers]
        if discrete:
            x[:, self.integers] += 0.4 * rng.normal(size=(n, len(self.integers)))
            changes = rng.random((n, len(discrete))) < 0.6 / len(discrete)
            x[:, discrete] = np.where(changes, self.sample(n, rng)[:, discrete], x[:, discrete])
        return self.nearest(x)


def _entries(bounds: Any, names: Names, width: int) -> list[Any]:
    labels = [*map(names.of_input, range(width))]
    if bounds is None or isinstance(bounds, Mapping):
        left_out = (
            labels[i] for i in names.categories if not shares_names([labels[i]], bounds or ())
        )
        bounds = {**(bounds or {}), **dict.fromkeys(left_out)}
        if unknown := [str(key) for key in bounds if not shares_names([str(key)], labels)]:
            raise ValueError(f"bounds has {unknown[0]!r}, which is no input; use {labels}.")
    entries = per_input("bounds", bounds, labels)
    entries = list(np.asarray(entries) if hasattr(entries, "iloc") else entries)
    if len(entries) != width:
        raise ValueError(
            f"bounds has {len(entries)} entries; pass {width}, with a list of labels, or None, "
            "for each categorical input."
        )
    return entries
