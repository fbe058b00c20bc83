"""The arguments, and errors as one line. Nothing heavy is imported, so `--help` answers at once."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxmfgp import __version__
from jaxmfgp._data.options import LEVEL_OPTIONS, SETTINGS, Option

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    try:
        from jaxmfgp._cli import commands

        commands.run(arguments.pop("command"), arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxmfgp: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}; check the path."
        print(f"jaxmfgp: error: {' '.join(message.split())}", file=sys.stderr)
        return 1
    return 0


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -5:10 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmfgp: error: {message}; see '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxmfgp",
        description="Fuse cheap and costly noisy results into one Gaussian-process surrogate.",
        epilog="Example: jaxmfgp fit low.csv high.csv --output model.npz",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in [
        ("fit", _fit, "fit one table per level, cheapest first, and save the model"),
        ("predict", _predict, "add the mean, its sd and both intervals to a table of points"),
        ("report", _report, "write one HTML page with the summary, the checks and the plots"),
        ("suggest", _suggest, "say where to run next, and at which level"),
        ("study", _study, "rerun one of the paper's studies; resumes if it was stopped"),
    ]:
        add_arguments(commands.add_parser(name, help=summary, description=summary.capitalize()))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("tables", nargs="+", metavar="TABLE", help="CSV, text or .xlsx; cheapest level first")
    add("-o", "--output", required=True, metavar="MODEL", help="the .npz file to write")
    add(
        "--target",
        action="append",
        metavar="COLUMN",
        help="the output, by name or number (default: the last); several as lift,drag or 'p_*'",
    )
    add("--inputs", nargs="+", metavar="COLUMN", help="the inputs (default: all other columns)")
    add("--categorical", nargs="+", default=[], metavar="COLUMN", help="inputs that are labels")
    add = parser.add_argument_group("model", argument_default=argparse.SUPPRESS).add_argument
    for name, option in (SETTINGS | LEVEL_OPTIONS).items():
        if option.help is not None:
            add(f"--{name.replace('_', '-')}", **_flag(option))
    add("--noise", nargs="+", type=_noise, help="'estimate' or a variance; one, or one per level")
    _dialect(parser)


def _flag(option: Option) -> dict[str, Any]:
    text = f"{option.help}" + f" (default: {option.default})" * (option.default is not None)
    if option.is_switch:
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if option.choices is None:
        return {"type": int, "metavar": "N", "help": text}
    return {"choices": [name for name in option.choices if name is not None], "help": text}


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a file that 'jaxmfgp fit' wrote")
    add("points", help="a table with the model's inputs; other columns are kept")
    add("-o", "--output", metavar="FILE", help=".csv or .xlsx (default: standard output)")
    add("--level", type=int, default=-1, help="0 is the cheapest (default: the top)")
    add("--probability", type=float, default=0.95, help="of both intervals (default: 0.95)")
    _dialect(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a file that 'jaxmfgp fit' wrote")
    parser.add_argument(
        "-o", "--output", metavar="PAGE", help="default: the model's name, as .html"
    )


def _suggest(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a file that 'jaxmfgp fit' wrote")
    add("--costs", nargs="+", type=float, metavar="COST", help="of one run at each level")
    add(
        "--bounds",
        nargs="+",
        type=_range,
        metavar="[NAME=]LOW:HIGH",
        help="or NAME=A,B for categories (default: the data's range)",
    )
    add("--integer", nargs="+", metavar="NAME", help="inputs that take whole numbers only")
    add("--target", metavar="NAME", help="which of several outputs the goal concerns")
    add("--candidates", metavar="TABLE", help="pick from these points")
    add("--goal", choices=["surrogate", "minimize", "maximize"], default="surrogate")
    add("-n", "--n", type=int, default=1, help="how many runs (default: 1)")
    add("--seed", type=int, default=0, help="fixes the result (default: 0)")
    add("-o", "--output", metavar="FILE", help=".csv or .xlsx (default: standard output)")
    _dialect(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", choices=["sine", "park"])
    add("-o", "--output", required=True, metavar="DIR", help="for the table and the figures")
    add("--replications", type=int, default=100, metavar="N", help="of each design (default: 100)")
    add("--sizes", nargs="+", type=_sizes, metavar="LOW/HIGH", help="(default: the paper's grid)")
    add("--seed", type=int, default=0, help="fixes the designs (default: 0)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _dialect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("table format, detected unless given").add_argument
    add("--delimiter", type=_delimiter, help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="the sheet of an .xlsx workbook")
    add("--drop-missing", action="store_true", help="leave out failed runs, and list their lines")


def _noise(text: str) -> str | float:
    return text if text == "estimate" else _converted(float, text, "'estimate' or a variance")


def _range(text: str) -> tuple[Any, ...]:
    name, _, limits = text.rpartition("=")
    if name and ":" not in limits:
        return name, limits.split(",")
    lower, _, upper = limits.partition(":")
    return name, tuple(_converted(float, side, "LOW:HIGH, such as 0:1") for side in (lower, upper))


def _sizes(text: str) -> tuple[int, ...]:
    return tuple(_converted(int, part, "LOW/HIGH, such as 100/10") for part in text.split("/"))


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    _converted(ord, delimiter, "one character, 'tab' or 'space'")
    return delimiter


def _converted(convert: Any, text: str, expected: str) -> Any:
    try:
        return convert(text)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; expected {expected}") from None
