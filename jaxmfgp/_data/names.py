"""What a model's columns are: their names, their categories, and which of them a level lacks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

Label: TypeAlias = str | float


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
