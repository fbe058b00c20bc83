"""A saved file's container: one `.npz` with a JSON header."""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from jaxmfgp._data.scalars import integer
from jaxmfgp._runtime.machine import replacing

FORMAT_VERSION = 5
Arrays: TypeAlias = Mapping[str, np.ndarray]


class RefusalError(ValueError):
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
        except RefusalError as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # zip, NumPy's header and JSON each have errors of their own
            raise ValueError(
                f"{path} is not a jaxmfgp model, or is damaged ({error}); "
                "use a file that Model.save wrote."
            ) from error


def joined(
    parts: Sequence[Arrays], names: Sequence[str] | None, field: Arrays
) -> dict[str, np.ndarray]:
    """Of a model of several outputs: each part's own arrays, and those of a field."""
    folders = {f"part{k}": members for k, members in enumerate(parts)} | {"field": field}
    arrays = {
        f"{folder}/{name}": members[name] for folder, members in folders.items() for name in members
    }
    return with_header({"parts": len(parts), "output_names": names}, arrays)


def split(arrays: Arrays) -> tuple[list[Arrays], tuple[str, ...] | None, Arrays]:
    """What `joined` took. The one part of a one-output model is the arrays themselves."""
    if "parts" not in (header := header_of(arrays)):
        return [arrays], None, {}
    folders: dict[str, dict[str, np.ndarray]] = {}
    for path, array in arrays.items():
        folder, _, name = path.partition("/")
        folders.setdefault(folder, {})[name] = array
    parts: list[Arrays] = [folders[f"part{k}"] for k in range(integer("parts", header["parts"]))]
    return parts, tuple(map(str, header["output_names"] or ())) or None, folders.get("field", {})


def with_header(entries: Mapping[str, Any], arrays: Arrays) -> dict[str, np.ndarray]:
    header = json.dumps({"format": "jaxmfgp", "version": FORMAT_VERSION, **entries})
    return {"header": np.frombuffer(header.encode(), np.uint8), **arrays}


def header_of(arrays: Arrays) -> dict[str, Any]:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != "jaxmfgp" or header["version"] < 1:
        raise ValueError("its header is another program's")
    if header["version"] > FORMAT_VERSION:
        raise RefusalError(
            f"its format version is {header['version']}, newer than {FORMAT_VERSION}, the last "
            "that this release reads; upgrade jaxmfgp."
        )
    return header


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
