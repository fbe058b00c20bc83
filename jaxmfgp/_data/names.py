"""The names of a model's inputs and output."""

from typing import NamedTuple


class Names(NamedTuple):
    inputs: tuple[str, ...] | None = None
    output: str | None = None

    def of_input(self, index: int) -> str:
        return self.inputs[index] if self.inputs else f"x{index}"
