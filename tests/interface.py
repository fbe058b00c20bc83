"""Describe the public interface as plain data. `python -m tests.interface` prints it as JSON."""

import argparse
import dataclasses
import importlib
import inspect
import json

import jaxmfgp as mf
from jaxmfgp._cli.arguments import build_parser


def public_objects():
    modules = [m for name in mf.__all__ if inspect.ismodule(m := getattr(mf, name))]
    modules += [importlib.import_module(f"jaxmfgp.{n}") for n in ("plots", "sklearn", "study")]
    for module in (mf, *modules):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters(function):
    """Each parameter's name, kind and default."""

    def default(value):
        return "required" if value is inspect.Parameter.empty else shown(value)

    own = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in own if p.name[0] != "_"]


def shown(value):
    return getattr(value, "__name__", None) or repr(value)


def commands_of(parser, prefix=""):
    """Each command's name and parser, with the actions of a command as `campaign/run`."""
    for action in parser._actions:
        for name, own in action.choices.items() if action.nargs == argparse.PARSER else ():
            yield prefix + name, own
            yield from commands_of(own, f"{name}/")


def interface():
    found = {"names": [], "signatures": {}, "tuples": {}, "flags": {}}
    for name, thing in public_objects():
        found["names"].append(name)
        if not inspect.isclass(thing):
            if callable(thing):
                found["signatures"][name] = parameters(thing)
            continue
        if issubclass(thing, tuple):
            found["tuples"][name] = list(thing._fields)
        if not issubclass(thing, Exception):
            found["signatures"][name] = parameters(thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for member in sorted({*vars(thing), *(field.name for field in fields)}):
            if member[0] != "_" and not member.startswith("set_"):  # scikit-learn adds those
                found["names"].append(f"{name}.{member}")
                if callable(method := getattr(thing, member, None)):
                    found["signatures"][f"{name}.{member}"] = parameters(method)
    for command, parser in commands_of(build_parser()):
        positions = iter(range(len(parser._actions)))
        for action in parser._actions:
            for flag in action.option_strings or [f"argument {next(positions)}"]:
                form = [action.nargs, action.required, repr(action.default)]
                found["flags"][f"{command} {flag}"] = [*form, list(action.choices or ())]
    return found


def as_json(found):
    """One entry a line."""
    sections = []
    for title, entries in found.items():
        if isinstance(entries, dict):
            lines, ends = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()], "{}"
        else:
            lines, ends = map(json.dumps, entries), "[]"
        sections.append(f'"{title}": {ends[0]}\n  ' + ",\n  ".join(lines) + f"\n{ends[1]}")
    return "{" + ",\n".join(sections) + "}"


if __name__ == "__main__":
    print(as_json(interface()))
