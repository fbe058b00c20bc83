"""Bring a saved model of one output up to today's format, one version at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmfgp._data.presets import PRESETS
from jaxmfgp._data.records import to_plain

_PLAIN_PARAMETERS = ("length_scales", "variance", "noise_variance", "trend_coefs", "scaling_coefs")
_OPTIONAL_IN_VERSION_2 = ("input_lower", "input_range", "warps", "noise_coefs", "roughness")


def migrated(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = dict(header), dict(arrays)
    steps = _from_version_1, _from_version_2, _from_version_3, _from_version_4
    for step in steps[header["version"] - 1 :]:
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
        optional = [*_OPTIONAL_IN_VERSION_2, "link"] if k else [*_OPTIONAL_IN_VERSION_2]
        optional += [
            f"categories_{i}" for i, _ in header["categories"] if i not in lacking.get(k, ())
        ]
        entry |= {
            "parameters": [*_PLAIN_PARAMETERS, *(optional if has_options else ())],
            "solver": "inducing" if f"level{k}/solver/points" in arrays else "exact",
            "follows_users_units": False,
            "merges_replicates": has_options,
            "mixture_intervals": has_options or entry["output_transform"] != "none",
        }


def _from_version_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """A transform's constant followed from the outputs, with no allowance for round-off."""
    header["log_ranges"] = []
    for k, entry in enumerate(header["levels"]):
        entry.setdefault("follows_users_units", False)  # which its first files lack
        name = entry["output_transform"]
        z = np.delete(arrays[f"level{k}/z"], [*map(int, entry["bad_rows"])])
        gaps = z if name == "sqrt" else np.minimum(z, 1 - z)
        shift = 0.0 if gaps.all() else gaps[gaps > 0].min() / 2 if (gaps > 0).any() else 0.5
        entry["transform_constant"] = (
            np.log(100 * z.max()) if name == "log" and z.max() > 0 else shift
        )
        if entry["solver"] == "vecchia":
            arrays[f"level{k}/solver/cell_means"] = np.array(0.0)


def _from_version_4(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """It had no records: a level's model followed from its parameters' names and the preset."""
    header["inputs"] = _inputs(header, arrays["level0/x"].shape[1])
    header["has_input_names"] = bool(header["input_names"])
    settings, lacking = header["settings"], dict(header["lacking_inputs"])
    settings.setdefault("ordered", True)
    preset, count = PRESETS[settings["preset"]], len(header["levels"])
    for k, entry in enumerate(header["levels"]):
        has_parents = k > 0 and (settings["ordered"] or k == count - 1)
        above = range(k + 1, count) if settings["ordered"] else [count - 1]
        categorical = [i for i, _ in header["categories"] if i not in lacking.get(k, ())]
        reach = arrays.get(f"level{k}/params/warp_reach", np.zeros(0))
        names = {*entry["parameters"]}
        is_penalised = preset.estimator == "penalised" or len(names) > len(_PLAIN_PARAMETERS)
        estimator = _record("Estimator", is_penalised=is_penalised)
        if preset.estimator == "em":
            estimator = _record("PaperEstimator", uses_em=settings["method"] != "coupled")
        entry["model"] = _record(
            "LevelModel",
            covariance=_covariance(entry["kernel"], names, categorical, reach),
            priors=to_plain(preset.upper_priors if has_parents else preset.lowest_priors),
            free={"set": []},
            undecided={"set": []},
            estimator=estimator,
            sampler=to_plain(preset.sampler),
            n_draws=len(arrays[f"level{k}/draws/variance"]),
            skips_search=preset.skips_search in (("upper", "all") if has_parents else ("all",)),
            integrates_trend=settings["inference"] == "averaged",
            has_mixture_intervals=entry["mixture_intervals"],
            follows_users_units=entry["follows_users_units"],
            is_differentiated=any(f"level{j}/gradients" in arrays for j in (k, *above)),
        )
        if entry["known_noise"]:  # it merged such rows only where the solver insists on that
            entry["merges_replicates"] = False
        is_open = entry["options"].get("any_kernel") and "kernel" in preset.open_options
        entry["options"] = entry["options"] | {"is_kernel_open": bool(is_open)}


def _record(kind: str, **entries: Any) -> dict[str, Any]:
    return {"kind": kind, **entries}


def _inputs(header: Mapping[str, Any], width: int) -> list[dict[str, Any]]:
    names = header["input_names"] or [f"x{i}" for i in range(width)]
    inputs = [_record("Input", name=name) for name in names]
    for i, labels in header["categories"]:
        inputs[i] = _record("CategoricalInput", name=names[i], labels=labels)
    for i, lower, upper in header["log_ranges"]:
        inputs[i] = _record("LogarithmicInput", name=names[i], lower=lower, upper=upper)
    return inputs


def _covariance(
    kernel: str | None, names: set[str], categorical: list[int], reach: np.ndarray
) -> dict[str, Any]:
    """The terms that have parameters of these names."""
    warp = None
    if "warps" in names:
        warp = _record("Warp", over_decades=np.flatnonzero(reach > 1).tolist())
    cube = warp or _record("UnitCube")
    noise = _record("Noise", has_roughness="roughness" in names)
    if "noise_coefs" in names:
        noise |= _record("VaryingNoise", cube=cube)
    categories = [_record("Categorical", column=i) for i in sorted(categorical)]
    linked = [*categories, _record("Link")]
    # A link that was asked for without the preset multiplied the level's own kernel.
    multiplies = "link" in names and "link_variance" not in names
    stationary = _record(
        "Stationary",
        kernel={"function": kernel},
        warp=warp,
        factors=linked if multiplies else categories,
        has_kernel_choice="kernel_index" in names,
    )
    product = _record("Stationary", kernel={"function": "gaussian"}, warp=warp, factors=linked)
    further = {
        "roughness": _record("Roughness", noise=noise),
        "linear_variance": _record("LinearTerm", cube=cube),
        "link_variance": _record("LinkTerm", product=product),
        "extrapolation_sd": _record("ExtrapolationTerm", warp=warp),
    }
    return _record(
        "Covariance",
        terms=[stationary, *(term for name, term in further.items() if name in names)],
        noise=noise,
        inherited=_record("InheritedError") if "inherited_slope" in names else None,
        gradient_noise=_record("GradientNoise") if "gradient_noise_variance" in names else None,
    )
