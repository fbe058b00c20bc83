"""`jaxmfgp campaign`: a question in a TOML file, answered by commands or through sheets.

`status` must answer at once, so pandas and JAX are imported only by the actions that need them.
Each action checks what it can before it records anything.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from jaxmfgp._campaign.campaign import (
    Campaign,
    answer_or_reason,
    check_hold,
    ledger_of,
    store_of,
)
from jaxmfgp._campaign.changes import events_to_use
from jaxmfgp._campaign.ledger import ANY_RUNNER, Ledger
from jaxmfgp._campaign.runner import signals_as_interruptions
from jaxmfgp._campaign.store import FILE_NAME
from jaxmfgp._cli.campaign_file import CampaignFile, has_command
from jaxmfgp._cli.outputs import Output
from jaxmfgp._data.checks import chosen_columns
from jaxmfgp._data.options import MOST_AT_ONCE
from jaxmfgp._data.words import listed

Pairs = Sequence[tuple[str, str]]  # of a flag's NAME=VALUE


def execute(action: str, file: str, **options: Any) -> None:
    """`file` is the TOML file or, for a campaign that has started, its folder."""
    source = Path(file) if Path(file).is_dir() else CampaignFile.read(Path(file))
    for name, least in (("n", 0), ("workers", 1)):
        if options.get(name) is not None and not least <= options[name] <= MOST_AT_ONCE:
            raise ValueError(f"--{name} is {options[name]}; pass {least} to {MOST_AT_ONCE}.")
    if "force" in options:
        force, path = options.pop("force"), options["output"]
        options["output"] = path and Output(path, f"campaign {action}", force).checked(file)
        if action == "report" and not path:
            path = str(_folder_of(source) / "report.html")
            options["output"] = Output(path, "campaign report", force, is_in_own_folder=True)
    actions: dict[str, Any] = {
        "run": _run,
        "ask": _ask,
        "tell": _tell,
        "status": _status,
        "table": _table,
        "report": _report,
    }
    actions[action](source, **options)


def _folder_of(source: CampaignFile | Path) -> Path:
    return source if isinstance(source, Path) else source.folder


def _stated(source: CampaignFile | Path) -> Campaign:
    """The campaign, with the question and the budget that a file has now."""
    if isinstance(source, Path):
        return Campaign.open(source)
    campaign, digest = _of_file(source, source.folder), source.digest
    store_of(campaign).change(
        lambda ledger: [] if ledger.file_digest == digest else [{"file_digest": digest}]
    )
    return campaign


def _opened(source: CampaignFile | Path) -> Campaign:
    """The same, but at once if the file is as it was."""
    if isinstance(source, CampaignFile) and (source.folder / FILE_NAME).exists():
        campaign = Campaign.open(source.folder)
        if ledger_of(campaign).file_digest == source.digest:
            return campaign
    return _stated(source)


def _of_file(source: CampaignFile, folder: Path | None) -> Campaign:
    try:
        return Campaign(folder, **source.arguments())
    except TypeError as error:
        raise ValueError(f"{source.path}: {error}") from None


def _run(
    source: CampaignFile | Path, workers: int | None, old_runs: str | None, **own_runs: Any
) -> None:
    from jaxmfgp._cli.jobs import Jobs
    from jaxmfgp._cli.solver_commands import LevelSolver

    if isinstance(source, Path) or not any(map(has_command, source.settings["levels"])):
        raise ValueError("Name a TOML file whose levels have commands, or use ask and tell.")
    settings, unsaved = source.settings, ledger_of(_of_file(source, None))
    solvers = {
        k: LevelSolver.checked(f"Level {k} of {source.path}", level, source.path.parent, unsaved)
        for k, level in enumerate(settings["levels"])
        if has_command(level)
    }
    store = store_of(campaign := _stated(source))
    identities = {k: solver.identity for k, solver in solvers.items()}
    store.change(lambda ledger: events_to_use(ledger, identities, old_runs, store.is_alive))
    _book(campaign, **own_runs)
    with signals_as_interruptions(), ExitStack() as stack:
        jobs = {
            k: stack.enter_context(Jobs(own, source.folder / "runs")) for k, own in solvers.items()
        }
        campaign.run(
            [*map(jobs.get, range(unsaved.n_levels))],
            workers=workers or settings.get("workers"),
            cost_per_second=settings.get("cost_per_second"),
            pass_run=True,
        )
    print(campaign)
    if waiting := [run.id for run in campaign.runs if run.status == "pending"]:
        print(f"Pending: run {listed(waiting)}. The action ask, with -n 0, writes their sheet.")
    elif unsaved.objectives:
        print(f"\n{answer_or_reason(campaign)}")


def _book(campaign: Campaign, retry: list[int], queue: Pairs, level: int) -> None:
    """The user's own runs. A command that is given again books none twice."""
    ledger = ledger_of(campaign)
    runs = [*map(ledger.run, retry)]
    if queue:
        campaign.queue(_point("--queue", queue, ledger), level=level)
    waiting = [(own.level, own.inputs) for own in ledger.having("pending") if own.origin == "retry"]
    for run in runs:
        if (run.level, run.inputs) not in waiting:
            campaign.retry(run)


def _point(flag: str, pairs: Pairs, ledger: Ledger) -> dict[str, Any]:
    names, labelled = ledger.statement["inputs"], ledger.statement["arguments"]["categorical"]
    columns, point = chosen_columns(flag, [name for name, _ in pairs], names), dict[str, Any]()
    for i, (name, text) in zip(columns, pairs, strict=True):
        if names[i] in point:
            raise ValueError(f"{flag} names {name} twice; give each input once.")
        try:
            point[names[i]] = text if i in labelled else float(text)
        except ValueError:
            raise ValueError(f"{flag} has {name}={text}; give that input a number.") from None
    return point


def _ask(
    source: CampaignFile | Path, n: int, output: Output | None, hold: Pairs, **own_runs: Any
) -> None:
    from jaxmfgp._cli import files
    from jaxmfgp._cli.sheets import sheet_of

    campaign = _stated(source)
    held = _point("--hold", hold, ledger_of(campaign))
    check_hold(campaign, held)
    _book(campaign, **own_runs)
    if not all(campaign.ask(hold=held) for _ in range(n)):
        files.say(f"there are no more runs. {campaign.stop_reason}")
    ledger = ledger_of(campaign)
    pending = ledger.having("pending")
    runs = [run for run in pending if ledger.runners.get(run.id, ANY_RUNNER) == ANY_RUNNER]
    files.write_table(sheet_of(runs, ledger.statement), output)
    if output is not None:
        print(f"Wrote {len(runs)} run(s) to {output}")


def _tell(source: CampaignFile | Path, sheet: str, replace: bool, **dialect: Any) -> None:
    from jaxmfgp._cli.sheets import tell_sheet
    from jaxmfgp._tables.table import Dialect, read_table

    Path(sheet).stat()  # so that a mistyped name starts no campaign
    campaign = _stated(source)
    table = read_table(sheet, Dialect(**dialect), ledger_of(campaign).statement["inputs"])
    tell_sheet(campaign, table, may_replace=replace)
    print(campaign)


def _status(source: CampaignFile | Path) -> None:
    print(_opened(source))


def _table(source: CampaignFile | Path, output: Output | None) -> None:
    from jaxmfgp._cli import files

    files.write_table(_opened(source).table(), output)


def _report(source: CampaignFile | Path, output: Output) -> None:
    from jaxmfgp._cli import files
    from jaxmfgp._cli.report.of_campaign import page

    if Path(output.path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--output is {output}; name a file that ends in .html.")
    campaign, title = _opened(source), _folder_of(source).resolve().name
    output.checked()
    files.write_page(page(campaign, title), output)
