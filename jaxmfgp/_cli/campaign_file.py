"""A campaign's TOML file: checked, and turned into the arguments of `Campaign`."""

import hashlib
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._cli.outputs import digest_of
from jaxmfgp._data.checks import bounds_by_name
from jaxmfgp._data.options import LEVEL_OPTIONS, SETTINGS


class Kind(NamedTuple):
    """What a key may hold: one of these types, with one of those for each item of a list."""

    words: str
    types: tuple[type, ...]
    items: tuple[type, ...] = ()

    def holds(self, value: Any) -> bool:
        items = value if isinstance(value, list) else ()
        return type(value) in self.types and all(type(item) in self.items for item in items)


_NUMBER, _WHOLE = Kind("a number", (int, float)), Kind("a whole number", (int,))
_TEXT, _TABLE = Kind("text in quotes", (str,)), Kind("a table", (dict,))
_TEXTS = Kind("a list of texts", (list,), (str,))
_NAMES = Kind("a list of names", (list, str, int), (str, int))
_OF_A_CAMPAIGN = {
    "budget": _NUMBER,
    "bounds": Kind("a table of the inputs", (dict, list), (list, dict)),
    "candidates": _TEXT,
    "goal": Kind("a word or a table", (str, dict)),
    "output": Kind("a name", (str, int)),
    "threshold": _NUMBER,
    "constraints": _TABLE,
    "allowed": Kind("a list of limits", (list, str), (str,)),
    "integer": _NAMES,
    "fidelity": _TABLE,
    "log": _NAMES,
    "categorical": _NAMES,
    "periodic": _TABLE,
    "input_names": _NAMES,
    "output_names": _NAMES,
    "known": _TABLE,
    "seed": _WHOLE,
}
_OF_A_FILE = _OF_A_CAMPAIGN | {
    "path": _TEXT,
    "name_column": Kind("a name", (str, int)),
    "workers": _WHOLE,
    "cost_per_second": _NUMBER,
    "fit": _TABLE,
    "levels": Kind("a [[levels]] for each level", (list,), (dict,)),
}
_OF_A_LEVEL = {
    "cost": Kind("a number, or a column of the candidates", (int, float, str, list), (int, float)),
    "command": Kind("a list of words", (list, str), (str, int, float)),
    "commands": Kind("a list of commands", (list,), (list, str)),
    "templates": _TEXTS,
    "files": _TEXTS,
    "values": _TABLE,
    "result": _TEXT,
    "outputs": _TABLE,
    "timeout": _NUMBER,
}
_PLACEMENT = "A key belongs to the last [heading] above it, so put the whole campaign's first."


@dataclass(frozen=True)
class CampaignFile:
    path: Path
    settings: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "CampaignFile":
        try:
            settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except ValueError as error:
            raise ValueError(f"{path} is not TOML in UTF-8: {error}.") from None
        _check_keys(str(path), settings, _OF_A_FILE)
        _check_placement(path, settings)
        if "budget" not in settings or not settings.get("levels"):
            raise ValueError(
                f"{path} needs a budget, and a [[levels]] for each level, cheapest first."
            )
        for k, level in enumerate(settings["levels"]):
            _check_level(f"Level {k} of {path}", level)
        return cls(path, settings)

    @property
    def folder(self) -> Path:
        """Where its campaign is kept."""
        return self.path.parent / self.settings.get("path", self.path.stem)

    @property
    def digest(self) -> str:
        """It changes with the file, and with any table of candidates."""
        tables = [self.settings["candidates"]] if "candidates" in self.settings else []
        digests = map(digest_of, [self.path, *(self.path.parent / name for name in tables)])
        return hashlib.sha256("".join(digests).encode()).hexdigest()

    def arguments(self) -> dict[str, Any]:
        """Candidates come from a table, where a level's cost may be a column."""
        from jaxmfgp._cli.decisions import linear_limits
        from jaxmfgp._cli.sheets import read_candidates

        settings = self.settings
        arguments = {key: value for key, value in settings.items() if key in _OF_A_CAMPAIGN}
        arguments |= {**settings.get("fit", {}), "costs": [lv["cost"] for lv in settings["levels"]]}
        names = arguments.get("input_names") or bounds_by_name(arguments.get("bounds"))[1] or ()
        if "candidates" in arguments:
            table = str(self.path.parent / arguments["candidates"])
            frame, arguments["costs"] = read_candidates(table, names, settings | arguments)
            names = [*frame.columns]
            arguments |= {"candidates": frame, "input_names": names}
        if texts := [cost for cost in arguments["costs"] if isinstance(cost, str)]:
            raise ValueError(
                f"{self.path} has the cost {texts[0]!r}; give a number, without quotes."
            )
        texts = np.ravel(arguments.get("allowed", [])).astype(str).tolist()
        if texts and not names:
            raise ValueError("allowed needs the inputs' names; give them under [bounds].")
        return arguments | {"allowed": linear_limits(texts, names)}


def _check_keys(where: str, table: dict[str, Any], kinds: Mapping[str, Kind]) -> None:
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"{where} has the key {key!r}; use {', '.join(kinds)}. {_PLACEMENT}")
        if not kinds[key].holds(value):
            raise ValueError(f"{where} has {key} = {value!r:.60}; give {kinds[key].words}.")
        if key in ("timeout", "workers", "cost_per_second") and not 0 < value < math.inf:
            raise ValueError(f"{where} has {key} = {value}; give more than 0, or leave it out.")


def _check_placement(path: Path, settings: dict[str, Any]) -> None:
    """Under a heading of names, a key of the whole campaign would pass for one more name."""
    for heading in ("bounds", "known", "constraints", "goal", "fit"):
        table = settings.get(heading)
        for key, value in table.items() if isinstance(table, dict) else ():
            if key not in _OF_A_FILE or not _OF_A_FILE[key].holds(value):
                continue
            is_range = isinstance(value, list) and not any(isinstance(v, str) for v in value)
            is_list = isinstance(value, dict) and value.keys() & {"values", "step"}
            is_option = heading == "fit" and key in SETTINGS | LEVEL_OPTIONS
            if not (is_range or is_list or is_option or value in ("minimize", "maximize")):
                raise ValueError(f"{path} has {key} under [{heading}]. {_PLACEMENT}")


def _check_level(where: str, level: dict[str, Any]) -> None:
    _check_keys(where, level, _OF_A_LEVEL)
    if "cost" not in level:
        raise ValueError(f"{where} has no cost; give that of one run.")
    if "command" in level and "commands" in level:
        raise ValueError(f"{where} has both command and commands; keep one of them.")
    needing = level.keys() & {"templates", "files", "values", "outputs", "commands"}
    if needing and not has_command(level):
        raise ValueError(f"{where} has {min(needing)}, but no command; add one.")
    for name, value in level.get("values", {}).items():
        if type(value) not in (int, float, str):
            raise ValueError(
                f"{where} has {name} = {value!r:.60}; give a number or text. {_PLACEMENT}"
            )


def has_command(level: dict[str, Any]) -> bool:
    return "command" in level or bool(level.get("commands"))
