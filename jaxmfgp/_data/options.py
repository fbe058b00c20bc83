"""The options of a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The checked options of `fit` that concern all levels."""

    method: str = "recursive"
    preset: str | None = None
    inference: str = "averaged"
    search: str = "race"
    approximation: str = "auto"
    n_inducing: int | None = None
    n_starts: int = 20
    n_draws: int = 64
    seed: int = 0

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def averaged(self) -> bool:
        return self.inference == "averaged"
