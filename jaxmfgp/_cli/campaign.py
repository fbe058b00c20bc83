"""`jaxmfgp campaign`: a question in a TOML file, answered by commands or through sheets.

`status` must answer at once, so pandas and JAX are imported only by the actions that need them.
"""

import inspect
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfgp._campaign.campaign import Campaign, answer_or_reason, ledger_of
from jaxmfgp._campaign.ledger import ANY_RUNNER
from jaxmfgp._campaign.store import FILE_NAME
from jaxmfgp._cli.solver_commands import Command
from jaxmfgp._data.checks import bounds_by_name
from jaxmfgp._data.words import listed

_ONLY_IN_A_FILE = ("levels", "fit", "name_column", "workers", "cost_per_second")
_OF_A_LEVEL = ("cost", "command", "result", "timeout")
_NOT_IN_A_FILE = ("costs", "inputs", "options")


def execute(action: str, file: str, **options: Any) -> None:
    """`file` is the TOML file or, for a campaign that has started, its folder."""
    path = Path(file)
    settings = {} if path.is_dir() else _read(path)
    folder = path if path.is_dir() else path.parent / settings.get("path", path.stem)
    is_reading = action in ("status", "report") and (folder / FILE_NAME).exists()
    if is_reading or path.is_dir():
        campaign = Campaign.open(folder)
    else:
        try:
            campaign = Campaign(folder, **_arguments(settings, path.parent))
        except TypeError as error:
            raise ValueError(f"{path}: {error}") from None
    for number in options.pop("retry", ()):
        campaign.retry(number)
    if action == "run":
        _run(campaign, settings, path.parent, folder, **options)
    elif action == "ask":
        _ask(campaign, **options)
    elif action == "report":
        _report(campaign, folder, **options)
    else:
        if action == "tell":
            from jaxmfgp._cli.sheets import tell_sheet

            tell_sheet(campaign, **options)
        print(campaign)


def _read(path: Path) -> dict[str, Any]:
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not TOML in UTF-8: {error}.") from None
    known = {*inspect.signature(Campaign).parameters, *_ONLY_IN_A_FILE}
    _check_keys(str(path), settings, sorted(known - {*_NOT_IN_A_FILE}))
    levels = settings.get("levels")
    if "budget" not in settings or not levels or not all(isinstance(own, dict) for own in levels):
        raise ValueError(f"{path} needs a budget, and a [[levels]] for each level, cheapest first.")
    for k, level in enumerate(levels):
        _check_keys(f"Level {k} of {path}", level, _OF_A_LEVEL)
        if "cost" not in level:
            raise ValueError(f"Level {k} of {path} has no cost; give that of one run.")
    return settings


def _check_keys(where: str, table: dict[str, Any], known: Any) -> None:
    if unknown := [key for key in table if key not in known]:
        raise ValueError(
            f"{where} has the key {unknown[0]!r}; use {', '.join(known)}. A key belongs to the "
            "last [heading] above it, so put those of the whole campaign first."
        )


def _arguments(settings: dict[str, Any], home: Path) -> dict[str, Any]:
    """Those of `Campaign`. Candidates come from a table, where a level's cost may be a column."""
    from jaxmfgp._cli.decisions import linear_limits
    from jaxmfgp._cli.sheets import read_candidates

    own = ("path", *_ONLY_IN_A_FILE)
    arguments = {key: value for key, value in settings.items() if key not in own}
    arguments |= {**settings.get("fit", {}), "costs": [lv["cost"] for lv in settings["levels"]]}
    names = arguments.get("input_names") or bounds_by_name(arguments.get("bounds"))[1] or ()
    if "candidates" in arguments:
        table = str(home / arguments["candidates"])
        frame, arguments["costs"] = read_candidates(table, names, settings | arguments)
        names = [*frame.columns]
        arguments |= {"candidates": frame, "input_names": names}
    texts = np.ravel(arguments.get("allowed", [])).astype(str).tolist()
    if texts and not names:
        raise ValueError("allowed needs the inputs' names; give them under [bounds].")
    return arguments | {"allowed": linear_limits(texts, names)}


def _run(
    campaign: Campaign, settings: dict[str, Any], home: Path, folder: Path, workers: int | None
) -> None:
    levels, ledger = settings.get("levels", ()), ledger_of(campaign)
    if not any("command" in level for level in levels):
        raise ValueError("Name a TOML file whose levels have commands, or use ask and tell.")
    with ExitStack() as commands:
        solvers = [
            commands.enter_context(Command.checked(level, ledger.statement["inputs"], home, folder))
            if "command" in level
            else None
            for level in levels
        ]
        count, price = settings.get("workers"), settings.get("cost_per_second")
        campaign.run(solvers, workers=workers or count, cost_per_second=price, pass_run=True)
    print(campaign)
    if waiting := [run.id for run in campaign.runs if run.status == "pending"]:
        print(f"Pending: run {listed(waiting)}. The action ask, with -n 0, writes their sheet.")
    elif ledger.objectives:
        print(f"\n{answer_or_reason(campaign)}")


def _ask(campaign: Campaign, n: int, output: str | None) -> None:
    from jaxmfgp._cli import files
    from jaxmfgp._cli.sheets import write_sheet

    files.check_new(output)
    if not all(campaign.ask() for _ in range(n)):
        files.say(f"there are no more runs. {campaign.stop_reason}")
    ledger = ledger_of(campaign)
    pending = ledger.having("pending")
    runs = [run for run in pending if ledger.runners.get(run.id, ANY_RUNNER) == ANY_RUNNER]
    write_sheet(runs, ledger.statement, output)
    if output is not None:
        print(f"Wrote {len(runs)} run(s) to {output}")


def _report(campaign: Campaign, folder: Path, output: str | None) -> None:
    from jaxmfgp._cli import files
    from jaxmfgp._cli.page import campaign_page

    output = output or str(folder / "report.html")
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--output is {output}; name a file that ends in .html.")
    files.check_output(output)
    files.write_page(campaign_page(campaign, folder.resolve().name), output)
