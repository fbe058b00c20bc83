"""The columns that a campaign's sheets and tables of runs have beside the user's own."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxmfgp._data.checks import shares_names


class RunColumns(NamedTuple):
    id: str = "id"
    level: str = "level"
    cost: str = "cost"
    candidate: str = "candidate"
    status: str = "status"
    origin: str = "origin"
    message: str = "message"

    @classmethod
    def beside(cls, names: Sequence[str]) -> "RunColumns":
        """With a prefix where the user's columns have such names.

        The four that a sheet has share theirs, and so do the three that only a table has.
        """
        own = cls()
        return cls(*_unlike(own[:4], names), *_unlike(own[4:], names))

    @classmethod
    def among(cls, headings: Sequence[str]) -> "RunColumns | None":
        """Those of a table of runs with these headings; None if it is another table."""
        if len(headings) < len(own := cls()):
            return None
        first, last = headings[0].removesuffix(own.id), headings[-1].removesuffix(own.message)
        own = cls(*(first + name for name in own[:4]), *(last + name for name in own[4:]))
        return own if {*own} - {own.candidate} <= {*headings} else None


def _unlike(own: Sequence[str], names: Sequence[str]) -> Sequence[str]:
    while any(shares_names([name], names) for name in own):
        own = [f"run_{name}" for name in own]
    return own
