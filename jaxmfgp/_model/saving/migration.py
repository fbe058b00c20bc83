"""Bring a one-output model in an older format up to today's, one version at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmfgp._math.types import Params

_OPTIONAL_IN_VERSION_2 = ("input_lower", "input_range", "warps", "noise_coefs", "roughness")


def migrated(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = dict(header), dict(arrays)
    for step in (_from_version_1, _from_version_2)[header["version"] - 1 :]:
        step(header, arrays)
    return header, arrays


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """It had only the plain model, on numeric inputs."""
    plain: dict[str, Any] = {"options": {}, "output_transform": "none", "bad_rows": []}
    header["levels"] = [plain | entry for entry in header["levels"]]
    if len(header["input_names"] or ()) == 1 < arrays["level0/x"].shape[1]:
        header["input_names"] = None  # it took a whole array's name for that of its one column


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """One option at any level gave every level all the optional parameters, and what went along."""
    for key in ("categories", "lacking_inputs"):  # a file may leave out what it has none of
        header.setdefault(key, [])
    has_options, lacking = "level0/params/input_lower" in arrays, dict(header["lacking_inputs"])
    if "inducing" in arrays:
        arrays["level0/solver/points"] = arrays.pop("inducing")
    for k, entry in enumerate(header["levels"]):
        optional = [*_OPTIONAL_IN_VERSION_2, *["link"] * (k > 0)]
        optional += [
            f"categories_{i}" for i, _ in header["categories"] if i not in lacking.get(k, ())
        ]
        entry |= {
            "parameters": [*Params._fields, *optional * has_options],
            "solver": "inducing" if f"level{k}/solver/points" in arrays else "exact",
            "follows_users_units": False,
            "merges_replicates": has_options,
            "mixture_intervals": has_options or entry["output_transform"] != "none",
        }
