"""A level's solver as the TOML file states it: its commands, its files, and where its result is.

No shell is used, and all that a run may write to lies in that run's own folder.
"""

import json
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from jaxmfgp._campaign.ledger import Ledger, Run, measured
from jaxmfgp._cli import result_files
from jaxmfgp._cli.outputs import digest_of
from jaxmfgp._cli.result_files import Pick
from jaxmfgp._cli.supervisor import OUTPUT
from jaxmfgp._cli.templates import Template

_INPUTS = "inputs.json"
_SCRIPTS = (".py", ".sh", ".bash", ".jl", ".r", ".m", ".pl", ".rb", ".js", ".jar", ".ps1", ".bat")
_INTERPRETER = re.compile(r"(\w{0,2}sh|python[\d.]*|perl|ruby|node|julia|Rscript)(\.exe)?")
_OUTPUT_FLAG = re.compile(r"-o|--?(out|save|write)[\w-]*")
_SHARES = np.arange(33) * 0.618034 % 1  # of a range, at which formats are tried


class Command(NamedTuple):
    """A program and its arguments, and any files in the run's folder that are its streams."""

    words: list[Template]
    stdin: str | None
    stdout: str | None


@dataclass(frozen=True, eq=False)
class LevelSolver:
    """Files go by their names in a run's folder.

    Attributes:
        copied: the files that each run gets a copy of, and where they are.
        scripts: the files that are run where they are, since they may need their neighbours.
        constants: the level's own values for its templates.
        picks: by output, unless the result is the end of the file `result`.
        stated: its commands, as the TOML file has them.
    """

    commands: list[Command]
    templates: dict[str, Template]
    copied: dict[str, Path]
    scripts: dict[str, Path]
    constants: dict[str, Any]
    result: str
    picks: dict[str, Pick]
    timeout: float | None
    stated: list[list[str]]
    home: Path
    _stamps: dict[str, int] = field(default_factory=dict)  # when each file was last changed

    @classmethod
    def checked(
        cls, where: str, level: dict[str, Any], home: Path, ledger: Ledger
    ) -> "LevelSolver":
        """`home` is the folder of the TOML file."""
        constants, result = level.get("values", {}), level.get("result", OUTPUT)
        if shared := [name for name in constants if name in ledger.statement["inputs"]]:
            raise ValueError(f"{where} has {shared[0]} among its values, but it is an input.")
        samples = {"id": [0], "level": [0]} | {name: [own] for name, own in constants.items()}
        samples |= _samples(ledger)
        picks = _picks(where, level.get("outputs", {}), result, ledger)
        results = {result, *(pick.file for pick in picks.values())}
        templates = {}
        for name in level.get("templates", ()):
            text = (home / _inside(where, name)).read_bytes().decode(errors="surrogateescape")
            templates[name] = _checked_template(name, Template(text, samples), ledger, samples)
        copied: dict[str, Path] = {}
        for name in level.get("files", ()):
            copied |= _files_under(where, _inside(where, name), home)
        stated = [_words(where, own) for own in level.get("commands") or [level["command"]]]
        commands, scripts = list[Command](), dict[str, Path]()
        made_there = {_INPUTS, *results, *templates, *copied}
        for words in stated:
            words, stdin, stdout = _without_streams(where, words)
            made_there.add(stdout)
            if stdin and stdin not in made_there and os.path.isfile(home / stdin):
                copied[stdin] = home / stdin
            for k, path in _files_named(words, home, made_there):
                if k == 0 or (_is_script(path) and not _OUTPUT_FLAG.fullmatch(words[k - 1])):
                    scripts[words[k]], words[k] = path, str(path.absolute())
                else:
                    words[k] = words[k] if _is_inside(words[k]) else path.name
                    copied[words[k]] = path
            may_be_made = words[0].startswith("./") and (commands or words[0][2:] in made_there)
            if not (shutil.which(words[0]) or may_be_made):
                raise ValueError(
                    f"Cannot run the command {words}; check its program's path and mode."
                )
            commands.append(Command(_checked_words(words, ledger, samples), stdin, stdout))
        for name in results:
            copied.pop(_inside(where, name), None)  # an old result would pass for the run's
        timeout = level.get("timeout")
        return cls(
            commands, templates, copied, scripts, constants, result, picks, timeout, stated, home
        )

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that could change what a result means, by the words in which a change is reported."""
        found: dict[str, Any] = {
            "its command": self.stated,
            "its list of files": sorted([*self.templates, *self.copied]),
            "its values": self.constants,
            "its result file": None if self.picks else self.result,
        }
        found |= {f"the file {name}": digest_of(path) for name, path in self._sources.items()}
        for name, (file, pattern) in self.picks.items():
            found[f"the pattern of {name}"] = [file, pattern.pattern]
        return found

    @property
    def _sources(self) -> dict[str, Path]:
        return self.copied | self.scripts | {name: self.home / name for name in self.templates}

    def changed_file(self) -> str | None:
        """One of its files that is no longer as in its `identity`, if there is any."""
        for name, path in self._sources.items():
            if (stamp := path.stat().st_mtime_ns) != self._stamps.get(name):
                if digest_of(path) != self.identity[f"the file {name}"]:
                    return name
                self._stamps[name] = stamp
        return None

    @property
    def results(self) -> list[str]:
        """The files that are read."""
        return sorted({pick.file for pick in self.picks.values()} or {self.result})

    def prepare(self, run: Run, folder: Path) -> list[dict[str, Any]]:
        """Write the run's files into its folder, and give its commands."""
        values = {"id": run.id, "level": run.level} | self.constants | run.inputs
        for name in [*self.copied, *self.templates]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if name in self.templates:
                text = self.templates[name].filled(values)
                (folder / name).write_bytes(text.encode(errors="surrogateescape"))
                shutil.copymode(self.home / name, folder / name)
            else:
                shutil.copy(self.copied[name], folder / name)
        (folder / _INPUTS).write_text(json.dumps(run.inputs, indent=2))
        return [
            command._asdict() | {"words": [word.filled(values) for word in command.words]}
            for command in self.commands
        ]

    def read(self, folder: Path) -> Any:
        if self.picks:
            return result_files.picked(folder, self.picks)
        return result_files.result_in(folder / self.result)


def _samples(ledger: Ledger) -> dict[str, list[Any]]:
    """For each input, all the values that it takes, or else some from all over its range."""
    arguments, samples = ledger.statement["arguments"], {}
    entries = zip(*arguments["candidates"], strict=True) if arguments["candidates"] else None
    for i, entry in enumerate(entries or arguments["bounds"]):
        if isinstance(entry, dict):
            entry = entry["values"]
        elif not entries and i not in arguments["categorical"]:
            lower, upper = entry
            entry = lower + _SHARES * (upper - lower)
            entry = (
                lower * (upper / lower) ** _SHARES if i in arguments["log"] else entry
            ).tolist()
        values = [*map(round, entry)] if i in arguments["integer"] else entry
        samples[ledger.statement["inputs"][i]] = [*dict.fromkeys(values)]
    return samples


def _picks(where: str, given: Mapping[str, Any], result: str, ledger: Ledger) -> dict[str, Pick]:
    if given and not any(name in given for name in measured(ledger.statement)):
        raise ValueError(
            f"{where} has patterns for {[*given]}, but the campaign's outputs are "
            f"{measured(ledger.statement)}; correct the names."
        )
    return {name: Pick.checked(f"{where}: {name}", own, result) for name, own in given.items()}


def _checked_template(
    name: str, template: Template, ledger: Ledger, samples: Mapping[str, Sequence[Any]]
) -> Template:
    template.check_names(name)
    if not template.fields:
        raise ValueError(
            f"The template {name} has no input's name in braces; add one and save it as UTF-8, or "
            "list it under files."
        )
    template.check_formats(name, ledger, samples)
    template.check_labels(name, samples)
    return template


def _checked_words(
    words: Sequence[str], ledger: Ledger, samples: Mapping[str, Sequence[Any]]
) -> list[Template]:
    templates = [Template(word, samples) for word in words]
    for k, word in enumerate(templates):
        follows_flag = k and re.fullmatch(r"-\w*[ce]", words[k - 1])
        is_code = follows_flag and _INTERPRETER.fullmatch(PurePath(words[k - 2]).name)
        if word.fields and (is_code or re.search(r"[\s;|&`$()<>]", word.rest)):
            raise ValueError(
                f"The command has a value inside {word.text!r}, where a shell or an interpreter "
                f"could run it as code; pass it as an argument of its own, or read {_INPUTS}."
            )
        if re.fullmatch(r"[\w=-]*\{\S+\}", word.rest):
            word.check_names("The command")
        word.check_formats("The command", ledger, samples)
    return templates


def _words(where: str, given: Any) -> list[str]:
    words = shlex.split(given) if isinstance(given, str) else given
    is_flat = isinstance(words, list) and all(isinstance(w, str | int | float) for w in words)
    if not (is_flat and words):
        raise ValueError(f"{where} has the command {given!r}; give a list of words for each.")
    return [*map(str, words)]


def _without_streams(where: str, words: Sequence[str]) -> tuple[list[str], Any, Any]:
    """The words, and the files that follow any "<" and ">" among them."""
    rest, streams = list[str](), dict[str, str]()
    for word in (each := iter(words)):
        if word in ("<", ">") and rest:
            streams[word] = _inside(where, next(each, ""))
        else:
            rest.append(word)
    return rest, streams.get("<"), streams.get(">")


def _files_named(words: Sequence[str], home: Path, but: set[str]) -> list[tuple[int, Path]]:
    """The position of each word that is the relative path of a file in `home`, and that file."""
    return [
        (k, home / word)
        for k, word in enumerate(words)
        if not os.path.isabs(word)
        and os.path.isfile(home / word)
        and os.path.normpath(word) not in but
    ]


def _files_under(where: str, name: str, home: Path) -> Iterator[tuple[str, Path]]:
    if not (path := home / name).exists() or path.resolve() == home.resolve():
        raise ValueError(f"{where} lists {name!r}; name a file or a folder beside the TOML file.")
    for each in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if each.is_file():
            yield each.relative_to(home).as_posix(), each


def _is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in _SCRIPTS or file.read(4).startswith((b"#!", b"\x7fELF"))


def _is_inside(name: str) -> bool:
    return bool(name) and not PurePath(name).is_absolute() and ".." not in PurePath(name).parts


def _inside(where: str, name: str) -> str:
    if not _is_inside(name):
        raise ValueError(
            f"{where} names the file {name!r}, which is not inside a run's own folder; give a "
            "relative path without '..'."
        )
    return name
