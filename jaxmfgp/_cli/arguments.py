"""Each command's arguments. Nothing heavy is imported, so `--help` answers at once."""

import argparse
import re
from functools import partial
from typing import Any, NoReturn

from jaxmfgp import __version__
from jaxmfgp._data.options import GOALS, LEVEL_OPTIONS, SETTINGS, Option

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous with the next flag.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -5:10 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmfgp: error: {message}; see '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxmfgp",
        description="Fuse cheap and costly noisy results into one Gaussian-process surrogate.",
        epilog="Example: jaxmfgp fit low.csv high.csv --output model.npz",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in [
        ("campaign", _campaign, "spend a budget on solvers or experiments, as a TOML file says"),
        ("design", _design, "write a first design for each level, or add points to one"),
        ("fit", _fit, "fit one table per level, cheapest first, and save the model"),
        ("predict", _predict, "add the mean, its sd and both intervals to a table of points"),
        ("sample", _sample, "add functions drawn from the posterior to a table of points"),
        ("report", _report, "write one HTML page with the verdict, the checks and the plots"),
        ("sensitivity", _sensitivity, "say which inputs matter, by their Sobol indices"),
        ("propagate", _propagate, "give the output's distribution and chance of failure"),
        ("suggest", _suggest, "say where to run next, and at which level"),
        ("front", _front, "list the predicted best trade-offs between several outputs"),
        ("study", _study, "rerun one of the paper's studies; resumes if it was stopped"),
    ]:
        own = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:])
        add_arguments(own)
        if name != "campaign":
            _force(own)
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
    add(
        "--inputs",
        nargs="+",
        metavar="COLUMN",
        help="the inputs, or patterns such as 'x_*' (default: all other columns)",
    )
    add("--categorical", nargs="+", default=[], metavar="COLUMN", help="inputs that are labels")
    _add_list(
        parser,
        "--periodic",
        type=_read_period,
        metavar="NAME=PERIOD",
        help="inputs that repeat, as in heading=360",
    )
    add(
        "--gradients",
        metavar="PATTERN",
        help="the columns of derivatives, with * for an input's name, such as 'd_*'; for several "
        "outputs, as in 'd{output}_d{input}'",
    )
    add = parser.add_argument_group("model", argument_default=argparse.SUPPRESS).add_argument
    for name, option in (SETTINGS | LEVEL_OPTIONS).items():
        if option.help is not None:
            add(f"--{name.replace('_', '-')}", **_flag(option))
    add(
        "--unordered",
        dest="ordered",
        action="store_false",
        help="every table but the last is a source of its own, and the last draws on them all",
    )
    add(
        "--noise",
        nargs="+",
        type=_read_noise,
        help="'estimate' or a variance; one, or one per level",
    )
    add(
        "--gradient-noise",
        nargs="+",
        type=_read_noise,
        metavar="NOISE",
        help="likewise, of derivatives",
    )
    _dialect(parser)


def _force(parser: argparse.ArgumentParser) -> None:
    text = "replace an output file even if it was edited, or this command did not write it"
    parser.add_argument("--force", action="store_true", help=text)


def _add_list(parser: argparse.ArgumentParser, flag: str, **options: Any) -> None:
    """A flag that takes several values, and may be given again for more."""
    parser.add_argument(flag, nargs="+", action="extend", default=[], **options)


def _flag(option: Option) -> dict[str, Any]:
    text = option.help if option.default is None else f"{option.help} (default: {option.default})"
    if option.is_switch:
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if option.choices is None:
        return {"type": int, "metavar": "N", "help": text}
    return {"choices": [name for name in option.choices if name is not None], "help": text}


def _predict(parser: argparse.ArgumentParser) -> None:
    _at_points(parser)
    parser.add_argument(
        "--probability", type=float, default=0.95, help="of both intervals (default: 0.95)"
    )


def _sample(parser: argparse.ArgumentParser) -> None:
    _at_points(parser)
    parser.add_argument("-n", "--n", type=int, default=1, help="how many (default: 1)")
    parser.add_argument("--seed", type=int, default=0, help="with -n, fixes them (default: 0)")


def _at_points(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a file that 'jaxmfgp fit' wrote")
    add("points", help="a table with the model's inputs; other columns are kept")
    add("-o", "--output", metavar="FILE", help=".csv or .xlsx (default: standard output)")
    add("--level", type=int, default=-1, help="0 is the cheapest (default: the top)")
    _dialect(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a file that 'jaxmfgp fit' wrote")
    parser.add_argument(
        "-o", "--output", metavar="PAGE", help="default: the model's name, as .html"
    )


def _campaign(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    summaries = {
        "run": "run the levels' commands until the budget is spent; resumes if it was stopped",
        "ask": "write a sheet of the runs that a person is to make",
        "tell": "read the results in such a sheet",
        "status": "say what was spent, and what is best so far",
        "table": "write every run as a row, which tell and 'jaxmfgp fit' read back",
        "report": "write one HTML page with the answer, the spending and the model's check",
    }
    run, ask, tell, _, table, report = all_actions = [
        actions.add_parser(name, help=text, description=text[0].upper() + text[1:])
        for name, text in summaries.items()
    ]
    for action in all_actions:
        action.add_argument("file", help="the TOML file, or the campaign's folder")
    for action in (run, ask):
        _add_list(action, "--retry", type=int, metavar="ID", help="runs to try again first")
        named: dict[str, Any] = {"type": _read_named, "metavar": "NAME=VALUE"}
        _add_list(action, "--queue", **named, help="the inputs of a run of your own to make first")
        action.add_argument("--level", type=int, default=-1, help="of that run (default: the top)")
    for action in (ask, table, report):
        _force(action)
    _add_list(ask, "--hold", **named, help="values that some inputs must have in these runs")
    run.add_argument(
        "--old-runs", choices=["keep", "discard"], help="of a level whose solver has changed"
    )
    table.add_argument("-o", "--output", metavar="TABLE", help=".csv or .xlsx (default: printed)")
    run.add_argument("--workers", type=int, metavar="N", help="runs at once (default: the file's)")
    ask.add_argument("-n", "--n", type=int, default=1, help="how many new runs (default: 1)")
    ask.add_argument("-o", "--output", metavar="SHEET", help=".csv or .xlsx (default: printed)")
    tell.add_argument("sheet", help="as ask wrote it, with results filled in")
    tell.add_argument("--replace", action="store_true", help="correct results that were told")
    tell.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="if it is in doubt")
    report.add_argument("-o", "--output", metavar="PAGE", help="default: in the campaign's folder")


def _design(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("outputs", nargs="+", metavar="TABLE", help="to write, .csv or .xlsx; cheapest level first")
    add("--sizes", nargs="+", type=int, required=True, metavar="N", help="the rows of each table")
    add(
        "--bounds",
        nargs="+",
        action="extend",
        type=_read_bounds,
        required=True,
        metavar="NAME=LOW:HIGH",
        help="of each input",
    )
    _allowed(parser)
    add("--extend", metavar="TABLE", help="runs so far; the new tables then hold only further runs")
    add("--seed", type=int, default=0, help="fixes the result (default: 0)")
    _dialect(parser)


def _suggest(parser: argparse.ArgumentParser) -> None:
    _where_to_look(parser)
    add = parser.add_argument
    add("--costs", nargs="+", type=float, metavar="COST", help="of one run at each level")
    _add_list(
        parser,
        "--cost-powers",
        type=_read_power,
        metavar="NAME=POWER",
        help="the costs are multiplied by these powers of inputs, such as mesh_size=-3",
    )
    add("--overhead", type=float, default=0.0, metavar="COST", help="added to every run's cost")
    add("--goal", choices=GOALS, default="surrogate")
    _objectives(parser, required=False)
    add("--target", metavar="NAME", help="which of several outputs the goal concerns")
    add("--threshold", type=float, help="for that goal")
    _distribution(parser)
    add("--pending", metavar="TABLE", help="runs under way, as this command wrote them")
    add("--failed", metavar="TABLE", help="runs that gave no result, to keep away from")
    add("-n", "--n", type=int, default=1, help="how many runs (default: 1)")


def _front(parser: argparse.ArgumentParser) -> None:
    _where_to_look(parser)
    add = parser.add_argument
    _objectives(parser, required=True)
    add("-n", "--n", type=int, default=50, help="the most designs to list (default: 50)")
    add("--probability", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--plot", metavar="IMAGE", help="also draw the front, as .png, .pdf or .svg")


def _where_to_look(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a file that 'jaxmfgp fit' wrote")
    add("-o", "--output", metavar="FILE", help=".csv or .xlsx (default: standard output)")
    add("--seed", type=int, default=0, help="fixes the result (default: 0)")
    add(
        "--bounds",
        nargs="+",
        type=_read_bounds,
        metavar="[NAME=]LOW:HIGH",
        help="or NAME=A,B for categories (default: the data's range)",
    )
    add("--candidates", metavar="TABLE", help="pick from these points")
    add("--integer", nargs="+", metavar="NAME", help="inputs that take whole numbers only")
    _allowed(parser)
    _add_list(
        parser,
        "--fidelity",
        type=_read_named,
        metavar="NAME=VALUE",
        help="inputs such as a mesh size, with the values that you care about",
    )
    _add_list(
        parser, "--constraints", type=_read_limits, metavar="NAME=[LOW]:[HIGH]", help="on outputs"
    )
    _dialect(parser)


def _objectives(parser: argparse.ArgumentParser, *, required: bool) -> None:
    _add_list(
        parser,
        "--objectives",
        required=required,
        type=_read_objective,
        metavar="NAME=DIRECTION",
        help="up to four outputs to trade off, such as drag=minimize lift=maximize",
    )


def _allowed(parser: argparse.ArgumentParser) -> None:
    _add_list(
        parser,
        "--allowed",
        metavar="LIMIT",
        help="linear limits on the inputs, in quotes, such as 'a + b + c = 1' or 'a <= 2 * b'",
    )


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    _question(parser)
    _distribution(parser, may_be_a_table=False)


def _propagate(parser: argparse.ArgumentParser) -> None:
    _question(parser)
    _distribution(parser)
    add = partial(parser.add_argument, default=argparse.SUPPRESS)
    add("--threshold", type=float, help="give the probability of passing it")
    add("--side", choices=["above", "below"], help="of the threshold (default: above)")
    add("--quantiles", nargs="+", type=float, metavar="P", help="(default: 0.05 0.5 0.95)")
    _dialect(parser)


def _question(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help="a file that 'jaxmfgp fit' wrote")
    add("--target", metavar="NAME", help="which of several outputs")
    add("-o", "--output", metavar="FILE", help="also write the figures, as .csv or .xlsx")
    add = partial(add, default=argparse.SUPPRESS)
    add("--probability", type=float, help="of the intervals (default: 0.95)")
    add("-n", "--n", type=int, help="how many points to draw")
    add("--seed", type=int, help="fixes the result (default: 0)")


def _distribution(parser: argparse.ArgumentParser, *, may_be_a_table: bool = True) -> None:
    _add_list(
        parser,
        "--inputs",
        type=_read_named,
        metavar="NAME=LAW",
        help="how each varies: LOW:HIGH, a number, a SciPy distribution such as 'norm(0,2)', or "
        "categories A,B (default: uniform over the data's range)",
    )
    if may_be_a_table:
        parser.add_argument("--samples", metavar="TABLE", help="of the inputs, instead")


def _study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", choices=["sine", "park"])
    add("-o", "--output", required=True, metavar="DIR", help="for the table and the figures")
    add("--replications", type=int, default=100, metavar="N", help="of each design (default: 100)")
    add(
        "--sizes",
        nargs="+",
        type=_read_sizes,
        metavar="LOW/HIGH",
        help="(default: the paper's grid)",
    )
    add("--seed", type=int, default=0, help="fixes the designs (default: 0)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _dialect(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("table format, detected unless given").add_argument
    add("--delimiter", type=_read_delimiter, help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="the sheet of an .xlsx workbook")
    add("--table", type=_read_table, help="which of a file's several tables: its number, or 'all'")
    add("--drop-missing", action="store_true", help="leave out failed runs, and list their lines")


# Each of these reads the value of one flag from its text, as a `type=` for argparse.
def _read_noise(text: str) -> str | float:
    return text if text == "estimate" else _converted(float, text, "'estimate' or a variance")


def _read_bounds(text: str) -> tuple[Any, ...]:
    name, _, ends = text.rpartition("=")
    if name and ":" not in ends:
        return name, ends.split(",")
    lower, _, upper = ends.partition(":")
    return name, tuple(_converted(float, side, "LOW:HIGH, such as 0:1") for side in (lower, upper))


def _read_named(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; start it with NAME=")
    return name, value


def _read_power(text: str) -> tuple[str, float]:
    name, exponent = _read_named(text)
    return name, _converted(float, exponent, "a number, as in mesh_size=-3")


def _read_period(text: str) -> tuple[str, float]:
    name, period = _read_named(text)
    return name, _converted(float, period, "a number, as in heading=360")


def _read_objective(text: str) -> tuple[str, str]:
    name, direction = _read_named(text)
    if direction not in ("minimize", "maximize"):
        raise argparse.ArgumentTypeError(
            f"cannot read {text!r}; end it with =minimize or =maximize"
        )
    return name, direction


def _read_limits(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, pair = _read_named(text)
    ends = pair.split(":") if pair.count(":") == 1 else [f"{name}={pair}"]
    return name, tuple(
        _converted(float, end, "LOW:HIGH, or :HIGH") if end else None for end in ends
    )


def _read_sizes(text: str) -> tuple[int, ...]:
    return tuple(_converted(int, part, "LOW/HIGH, such as 100/10") for part in text.split("/"))


def _read_table(text: str) -> int | str:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number from 1 nor 'all'")
    return text if text == "all" else int(text)


def _read_delimiter(text: str) -> str:
    character = _DELIMITERS.get(text, text)
    _converted(ord, character, "one character, 'tab' or 'space'")
    return character


def _converted(convert: Any, text: str, expected: str) -> Any:
    try:
        return convert(text)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; expected {expected}") from None
