"""The saved format: one `.npz` of arrays and a JSON header, as `docs/storage.md` defines it."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxmfgp._checks.arrays import matrix
from jaxmfgp._checks.scalars import choice, integer
from jaxmfgp._data import checks
from jaxmfgp._data.functions import as_given, evaluate
from jaxmfgp._data.level import Level
from jaxmfgp._data.level_data import LevelData
from jaxmfgp._data.names import Names
from jaxmfgp._data.options import STRUCTURE_OPTIONS, Settings
from jaxmfgp._data.preparation import prepared, transform_name
from jaxmfgp._data.priors import Priors
from jaxmfgp._estimation.estimate import Estimate
from jaxmfgp._estimation.reports import Report, Start
from jaxmfgp._files import replacing
from jaxmfgp._fitting.feasibility import check_feasible
from jaxmfgp._math.bases import BASES
from jaxmfgp._math.kernels import KERNELS
from jaxmfgp._math.types import Values
from jaxmfgp._model.state import State, declarations
from jaxmfgp._runtime.machine import check_memory
from jaxmfgp._runtime.precision import float64
from jaxmfgp._solvers import inducing as sparse

FORMAT_VERSION = 2
Arrays: TypeAlias = Mapping[str, np.ndarray]
_ROLES: dict[str, Mapping[str, Any]] = {"kernel": KERNELS, "trend": BASES, "scaling": BASES}
# What version 1 did not say of a level.
_PLAIN: dict[str, Any] = {"options": {}, "output_transform": "none", "bad_rows": []}
_DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    RuntimeError,
    OverflowError,
)


class _RefusalError(ValueError):
    """A sound file that cannot be loaded as asked."""


def write(arrays: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    with replacing(path) as file:
        np.savez(file, **arrays)


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[dict[str, np.ndarray]]:
    """A file's arrays. Whatever goes wrong in making a model of them is reported as damage."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = _members(archive, os.fstat(file.fileno()).st_size)
            yield arrays
        except _RefusalError as error:
            raise ValueError(f"{path}: {error}") from None
        except (*_DAMAGE, OSError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is not a jaxmfgp model, or is damaged ({error}); "
                "use a file that Model.save wrote."
            ) from error


def to_arrays(state: State) -> dict[str, np.ndarray]:
    estimate = state.estimate
    arrays: dict[str, np.ndarray] = {}
    for level, params, draws in zip(state.levels, estimate.params, estimate.draws, strict=True):
        own: dict[str, Any] = {name: getattr(level.observed, name) for name in ("x", "z", "noise")}
        own |= {f"params/{name}": value for name, value in params.items()}
        own |= {f"draws/{name}": value for name, value in draws.items()}
        for role, known in _ROLES.items():
            if level.functions[role] not in known.values():
                own[f"probe/{role}"] = _probe(level, params, role)
        arrays |= {
            f"level{level.index}/{k}": np.asarray(v) for k, v in own.items() if v is not None
        }
    if estimate.inducing is not None:
        arrays["inducing"] = estimate.inducing
    header = {
        "input_names": state.names.inputs,
        "output_name": state.names.output,
        "categories": [*state.names.categories.items()],
        "lacking_inputs": [*state.names.lacking.items()],
        "settings": asdict(state.settings),
        "levels": [_level_header(level) for level in state.levels],
        "log_likelihood": estimate.log_likelihood,
        "reports": [report._asdict() for report in estimate.reports],
        "warnings": estimate.warnings,
    }
    return _with_header(header, arrays)


def joined(
    parts: Sequence[Arrays], names: Sequence[str] | None, field: Arrays
) -> dict[str, np.ndarray]:
    """Of a model of several outputs: each part's own arrays, and those of a field."""
    folders = {f"part{k}": own for k, own in enumerate(parts)} | {"field": field}
    arrays = {f"{folder}/{name}": own[name] for folder, own in folders.items() for name in own}
    return _with_header({"parts": len(parts), "output_names": names}, arrays)


def split(arrays: Arrays) -> tuple[list[Arrays], tuple[str, ...] | None, Arrays]:
    """What `joined` took. The one part of a one-output model is the arrays themselves."""
    if "parts" not in (header := _header(arrays)):
        return [arrays], None, {}
    folders: dict[str, dict[str, np.ndarray]] = {}
    for path, array in arrays.items():
        folder, _, name = path.partition("/")
        folders.setdefault(folder, {})[name] = array
    parts: list[Arrays] = [folders[f"part{k}"] for k in range(integer("parts", header["parts"]))]
    return parts, tuple(map(str, header["output_names"] or ())) or None, folders.get("field", {})


def user_functions(state: State) -> dict[str, list[Any]]:
    """What `from_arrays` needs beside the arrays."""
    return {
        role: [
            None if (function := level.functions[role]) in known.values() else as_given(function)
            for level in state.levels
        ]
        for role, known in _ROLES.items()
    }


def from_arrays(arrays: Arrays, functions: Mapping[str, Any]) -> State:
    header = _header(arrays)
    entries = [_PLAIN | entry for entry in header["levels"]]
    width = matrix("x", arrays["level0/x"]).shape[1]
    names = _names(header, width)
    rows = [
        checks.checked_rows(
            f"level {k}", arrays[f"level{k}/x"], arrays[f"level{k}/z"], Names(), width
        )
        for k in range(len(entries))
    ]
    described = [
        Level(
            x,
            z,
            noise=arrays[f"level{k}/noise"] if entry["known_noise"] else None,
            priors=Priors(**entry["priors"]),
            **{role: entry[role] or _given(functions, role, k, header) for role in _ROLES},
            **{name: entry["options"].get(name) for name in STRUCTURE_OPTIONS},
        )
        for k, (entry, (x, z)) in enumerate(zip(entries, rows, strict=True))
    ]
    settings = Settings(**header["settings"])
    levels = tuple(map(_as_found, checks.from_coded(described, names, settings.preset), entries))
    check_feasible(levels, settings)
    params = tuple(_params(arrays, level, "params") for level in levels)
    for level, point, entry in zip(levels, params, header["levels"], strict=True):
        for role in (role for role in _ROLES if entry[role] is None):
            saved, now = arrays[f"level{level.index}/probe/{role}"], _probe(level, point, role)
            if saved.shape != now.shape or not np.allclose(now, saved, rtol=1e-7, atol=1e-12):
                raise _RefusalError(
                    f"the {role} passed for level {level.index} differs from the one that the "
                    "model was fitted with; pass the same function."
                )
    draws = tuple(_params(arrays, level, "draws") for level in levels)
    inducing = arrays.get("inducing")
    if (inducing is not None) != sparse.is_used(levels[0], settings):
        raise ValueError("its inducing points do not match its settings")
    if inducing is not None:
        inducing = matrix("inducing", inducing, width)
        check_memory("Level 0", len(inducing), 10, "use a larger machine")
    for level, own in zip(
        levels[inducing is not None :], draws[inducing is not None :], strict=True
    ):
        check_memory("A level", len(level), 2 * len(own["variance"]), "use a larger machine")
    estimate = Estimate(
        params,
        draws,
        inducing,
        float(header["log_likelihood"]),
        tuple(_report(**entry) for entry in header["reports"]),
        tuple(header["warnings"]),
    )
    return State(levels, names, settings, estimate)


def _with_header(entries: Mapping[str, Any], arrays: Arrays) -> dict[str, np.ndarray]:
    header = json.dumps({"format": "jaxmfgp", "version": FORMAT_VERSION, **entries})
    return {"header": np.frombuffer(header.encode(), np.uint8), **arrays}


def _header(arrays: Arrays) -> dict[str, Any]:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != "jaxmfgp" or header["version"] < 1:
        raise ValueError("its header is another program's")
    if header["version"] > FORMAT_VERSION:
        raise _RefusalError(
            f"its format version is {header['version']}, newer than {FORMAT_VERSION}, the last "
            "that this release reads; upgrade jaxmfgp."
        )
    return header


def _names(header: Mapping[str, Any], width: int) -> Names:
    inputs = tuple(map(str, header["input_names"] or ())) or None
    if header["version"] == 1 and len(inputs or ()) == 1 < width:
        inputs = None  # release 0.1 took a whole array's name for that of its one column
    categories, lacking = (
        {integer(key, i, 0): tuple(items) for i, items in header.get(key, ())}
        for key in ("categories", "lacking_inputs")
    )
    columns = {*categories, *(i for own in lacking.values() for i in own)}
    if (
        (inputs and len(inputs) != width)
        or not columns <= {*range(width)}
        or (lacking and not inputs)
    ):
        raise ValueError("its names do not match its inputs")
    output = header["output_name"]
    return Names(inputs, None if output is None else str(output), categories, lacking)


def _members(archive: zipfile.ZipFile, file_size: int) -> dict[str, np.ndarray]:
    """Every array, once its declared size is known to be the size that the file really holds."""
    if "header.npy" not in archive.namelist():
        raise ValueError("it has no header")
    if sum(member.file_size for member in archive.infolist()) > max(20 * file_size, 2**24):
        raise ValueError("it declares sizes far beyond its own")
    arrays = {}
    for member in archive.infolist():
        with archive.open(member) as stream:
            np.lib.format.read_magic(stream)
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
                raise ValueError(f"{member.filename} declares a size that it does not have")
            stream.seek(0)
            name = member.filename.removesuffix(".npy")
            arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def _level_header(level: LevelData) -> dict[str, Any]:
    names = {
        role: next((name for name, f in known.items() if f is level.functions[role]), None)
        for role, known in _ROLES.items()
    }
    return {
        **names,
        "known_noise": level.noise is not None,
        "priors": asdict(level.priors),
        "options": {name: getattr(level.requested, name) for name in STRUCTURE_OPTIONS}
        | {"any_kernel": level.requested.is_kernel_open},
        "output_transform": transform_name(level),
        "bad_rows": level.bad_rows,
    }


def _as_found(level: LevelData, entry: Mapping[str, Any]) -> LevelData:
    transform, bad_rows = entry["output_transform"], entry["bad_rows"]
    choice("output_transform", transform, ["none", "log", "sqrt"])
    if any(integer("A bad row", row, 0) >= len(level.observed) for row in bad_rows):
        raise ValueError("it lists bad rows that it does not have")
    if any(not np.isin(level.x[:, i], range(count)).all() for i, count in level.categories.items()):
        raise ValueError("it holds categories that it does not list")
    asked = replace(level.requested, is_kernel_open=bool(entry["options"].get("any_kernel")))
    return prepared(replace(level.observed, requested=asked), transform, bad_rows)


def _given(functions: Mapping[str, Any], role: str, level: int, header: Mapping[str, Any]) -> Any:
    function = functions[role]
    if isinstance(function, list | tuple):
        function = function[level] if len(function) == len(header["levels"]) else None
    if not callable(function):
        raise _RefusalError(
            f"level {level} was fitted with a {role} function of your own, and files hold no code; "
            f"pass it again, as load(path, {role}=function) or in a list with one entry per level."
        )
    return function


def _probe(level: LevelData, params: Values, role: str) -> np.ndarray:
    """A user's function at a few rows, by which to recognise it."""
    x = level.x[np.linspace(0, len(level) - 1, 8).astype(int)]
    if role != "kernel":
        return evaluate(level.functions[role], x)
    with float64():
        x, scales = jnp.asarray(x), jnp.asarray(params["length_scales"])
        return np.asarray(level.requested.kernel(x, jnp.vstack([x, x + scales[None] / 2]), scales))


def _params(arrays: Arrays, level: LevelData, kind: str) -> Values:
    prefix = f"level{level.index}/{kind}/"
    leading = (len(arrays[f"{prefix}variance"]),) if kind == "draws" else ()
    return declarations(level).checked(lambda name: arrays[prefix + name], leading)


def _report(at_bounds: Any, starts: Any, em_history: Any, **plain: Any) -> Report:
    outcomes = tuple(Start(*start) for start in starts)
    return Report(
        at_bounds=(*map(tuple, at_bounds),), starts=outcomes, em_history=(*em_history,), **plain
    )
