"""Which run each row of a table is, so that a run counts once however often its row is read.

A row without an id is known by its level and its point. It is a run that the campaign has already
if their results agree and the row has been read before, or if a person was asked for that run.
Otherwise it is a new run, even if another gave the same result, as replicates may.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from jaxmfgp._campaign.ledger import ANY_RUNNER, Event, Ledger, Run
from jaxmfgp._campaign.results import Ending, agree, events_to_end, with_known, without_result
from jaxmfgp._data.formulas import Formula
from jaxmfgp._data.words import in_words

# A table with so many results that the campaign has already is one that it has read before.
_FEWEST_TO_RECOGNISE = 2


class Row(NamedTuple):
    """One run, as a table has it.

    Attributes:
        where: its place in that table, for an error.
        id: of its run, if the table says. The next three are then not needed.
        place: the fields of a `Run` that say where it is.
        nearby: the ids of the runs whose points may be its own.
    """

    where: str
    ending: Ending
    id: int | None = None
    level: int = 0
    place: Mapping[str, Any] = {}
    nearby: Sequence[int] = ()


class Source(NamedTuple):
    """Where rows come from.

    Attributes:
        sheet: its name; None for a call of `Campaign.add`.
        counted: for such a call, the runs that earlier calls on the same object accounted for.
    """

    sheet: str | None
    counted: Collection[int] = ()

    def may_have_given(self, ledger: Ledger, run: Run) -> bool:
        """Whether a run may have come from here, when the sheet or the script was last read."""
        if self.sheet is not None and run.id in ledger.sheets:
            return ledger.sheets[run.id] == self.sheet
        return run.id not in self.counted and (run.origin == "added" or self.sheet is None)


def events_for(
    ledger: Ledger,
    rows: Sequence[Row],
    source: Source,
    formulas: Mapping[str, Formula],
    *,
    may_replace: bool,
) -> tuple[list[Event], list[int]]:
    """The events that record these rows, and the id of each row's run."""
    matching = _Matching(ledger, rows, source, may_replace)
    events: list[Event] = []
    ids, count = [], len(ledger.runs)
    for i, row in enumerate(rows):
        try:
            if i in matching.runs:
                ids.append(matching.runs[i].id)
                events += _for_old_run(ledger, row, matching.runs[i], formulas, may_replace)
                continue
            matching.check_level(row)
            events += matching.withdrawing_slip(row)
        except ValueError as error:
            raise ValueError(f"{row.where}: {error}") from None
        (outputs,) = with_known(formulas, [row.place["inputs"]], [row.ending["outputs"]])
        fields: dict[str, Any] = {"cost": 0.0, **row.place, **row.ending, "outputs": outputs}
        events.append({"new": asdict(Run(id=count, level=row.level, origin="added", **fields))})
        ids.append(count)
        count += 1
    if source.sheet is not None:
        events = [event | {"sheet": source.sheet} for event in events]
    return events, ids


def _for_old_run(
    ledger: Ledger, row: Row, run: Run, formulas: Mapping[str, Formula], may_replace: bool
) -> list[Event]:
    """An old table undoes nothing that was decided about a run since."""
    is_withdrawn = run.status == "cancelled" and row.ending["status"] == "failed"
    is_as_added = row.id is None and _is_same(row.ending["outputs"], ledger.added.get(run.id))
    is_corrected = is_as_added and not _is_same(row.ending["outputs"], run.outputs)
    if run.status == "discarded" or is_withdrawn or (is_corrected and not may_replace):
        return []
    ending = row.ending
    if run.status == ending["status"] == "failed" and row.id is None:
        ending = ending | {"message": run.message}
    return events_to_end(run, ending, formulas, may_replace=may_replace)


def _is_same(first: Mapping[str, float], second: Mapping[str, float] | None) -> bool:
    """Whether both are failures, or are results that share an output and agree."""
    if second is None or not first or not second:
        return first == second
    shares = any(not math.isnan(z + second.get(name, math.nan)) for name, z in first.items())
    return shares and agree(first, second)


class _Matching:
    """Pairs rows with the campaign's runs, the surest pairs first.

    Attributes:
        runs: the run of each row that has one, by the row's position.
    """

    def __init__(
        self, ledger: Ledger, rows: Sequence[Row], source: Source, may_replace: bool
    ) -> None:
        self._ledger, self._rows, self._source = ledger, rows, source
        self._may_replace = may_replace
        self.runs = {i: ledger.runs[row.id] for i, row in enumerate(rows) if row.id is not None}
        agreeing = self._pairs(self._agrees)
        is_known = may_replace or len(agreeing) >= _FEWEST_TO_RECOGNISE

        def is_own(run: Run) -> bool:
            return is_known or source.may_have_given(ledger, run)

        def is_corrected(_: Row, run: Run) -> bool:
            came_as_row = run.id in ledger.added or ledger.sheets.get(run.id, "") == source.sheet
            is_reread = is_known or (source.sheet is not None and is_own(run))
            return came_as_row and is_reread and run.status in ("done", "failed")

        self.runs |= self._pairs(lambda row, run: is_own(run) and self._agrees(row, run))
        self.runs |= self._pairs(self._awaits_a_person)
        self.runs |= (corrected := self._pairs(is_corrected))
        for i, run in corrected.items():
            if not may_replace and not agree(rows[i].ending["outputs"], run.outputs):
                raise ValueError(
                    f"{rows[i].where}: {run}. To change that result, pass replace=True. If this "
                    "is a further run, give it in a table of its own, or beside the earlier one."
                )
        for i, other in self._pairs(is_corrected, corrected).items():
            raise ValueError(
                f"{rows[i].where}: runs {corrected[i].id} and {other.id} both have this point; "
                "correct one of them by its id."
            )
        self._taken = taken = {run.id for run in self.runs.values()}
        self._gone = [  # the runs that this sheet added, and has no longer
            run
            for run in ledger.having("done")
            if run.id in ledger.added
            and run.id not in taken
            and ledger.sheets.get(run.id, "") == source.sheet
        ]

    def check_level(self, row: Row) -> None:
        """A table from before a level was added would file its results under another solver."""
        for number in row.nearby if self._ledger.former_levels else ():
            if number in self._taken or number in self._source.counted:
                continue
            run, former = self._ledger.runs[number], self._ledger.former_levels.get(number, ())
            if row.level in former and self._agrees(row, run) and self._is_at(row, run):
                raise ValueError(
                    f"It is run {number}, whose level {row.level} has since become level "
                    f"{run.level}; give it that level."
                )

    def withdrawing_slip(self, row: Row) -> list[Event]:
        """A new row with the result of one that has left the sheet corrects that one's inputs."""
        for run in self._gone:
            if not _is_same(row.ending["outputs"], run.outputs):
                continue
            if not self._may_replace:
                point = in_words([*row.place["inputs"]], [*row.place["inputs"].values()])
                raise ValueError(
                    f"This sheet had that result before, as {run}. If its point was really "
                    f"{point}, pass replace=True. If it is another run, rename the sheet."
                )
            self._gone.remove(run)
            withdrawn = without_result("cancelled", "Its inputs were corrected.")
            return [{"ended": {"id": run.id, **withdrawn}}]
        return []

    def _agrees(self, row: Row, run: Run) -> bool:
        outputs, is_failed = row.ending["outputs"], run.status == "failed"
        if _is_same(outputs, self._ledger.added.get(run.id)):
            return True
        return _is_same(outputs, run.outputs) if outputs else is_failed

    def _awaits_a_person(self, _: Row, run: Run) -> bool:
        is_free = self._ledger.runners.get(run.id, ANY_RUNNER) == ANY_RUNNER
        return run.status == "pending" and is_free

    def _pairs(
        self, fits: Callable[[Row, Run], bool], among: Collection[int] | None = None
    ) -> dict[int, Run]:
        """The first free run at its point that fits it, for these rows or else all without one."""
        taken, pairs = {run.id for run in self.runs.values()}, {}
        for i in sorted({*range(len(self._rows))} - {*self.runs}) if among is None else among:
            row = self._rows[i]
            for run in (self._ledger.runs[k] for k in row.nearby if k not in taken):
                if run.level == row.level and fits(row, run) and self._is_at(row, run):
                    pairs[i] = run
                    taken.add(run.id)
                    break
        return pairs

    def _is_at(self, row: Row, run: Run) -> bool:
        """A sheet may round a point. But a nearby added run with another result is another run."""
        if run.origin == "added" and not self._agrees(row, run):
            return run.inputs == row.place["inputs"]
        return self._ledger.other_input(run, row.place["inputs"]) is None
