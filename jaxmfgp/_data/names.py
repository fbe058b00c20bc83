"""What a model's columns are: their names, their categories, and which of them a level lacks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

Label: TypeAlias = str | float
_MOST_LISTED = 10


@dataclass(frozen=True)
class Names:
    """`categories` is by input, in the order of the codes, and `lacking` is by level."""

    inputs: tuple[str, ...] | None = None
    output: str | None = None
    categories: Mapping[int, tuple[Label, ...]] = field(default_factory=dict)
    lacking: Mapping[int, tuple[int, ...]] = field(default_factory=dict)

    def of_input(self, index: int) -> str:
        return self.inputs[index] if self.inputs else f"x{index}"

    def used(self, level: int, width: int) -> list[int]:
        return [i for i in range(width) if i not in self.lacking.get(level, ())]


def listed(items: Sequence[object]) -> str:
    """The items in words, as in "a, b and c". A long list is cut short."""
    words = [str(item) for item in items[:_MOST_LISTED]]
    words += [f"{len(items) - _MOST_LISTED} more"] * (len(items) > _MOST_LISTED)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
